//! Behaviour of the real binary, through sockets and files.

mod support;

mod cluster;
mod http;
mod network;
mod operations;
mod policy;
mod store;
