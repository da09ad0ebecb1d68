//! Replicas that share a Redis keep the promises as one gateway does, also when a replica or Redis fails.

mod load;
mod one_client;
mod redis_faults;
mod shared_budget;
mod shared_cache;
