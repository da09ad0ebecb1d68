//! A kept list is answered from memory, and the gateway keeps it current in the background.

mod across_replicas;
mod seats;
mod serving;
mod storage;
