//! Beyond one box: the polling server, prefetching, parents, siblings and a balancer.

mod simulation;
