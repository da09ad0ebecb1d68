//! Promise 2: the vendor never has to answer 429 because of the gateway, and the budget is still used almost in full.

mod pauses;
mod per_route;
mod queue;
mod rate_headers;
