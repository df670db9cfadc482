//! The store on simulated disks.
