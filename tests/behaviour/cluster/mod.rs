//! Beyond one box: the polling server, prefetching, parents, siblings and a balancer.

mod balancer;
mod cable;
mod far_side;
mod leases;
mod neighbours;
mod outages;
mod poller;
mod prefetching;
mod simulation;
mod warming;
