//! Black-box tests: the real binary, over real sockets, against stand-ins on loopback.
//! They are one program so that they are linked once.

mod support;
// The promise checker names it in this way, in the library too.
use support::sandbox;

mod abuse;
mod access;
mod budget;
mod cache;
mod callers;
mod client_certificates;
mod config;
mod django_lists;
mod dropin;
mod end_to_end;
mod fleet;
mod fleet_load;
mod framing;
mod http2;
mod http_rules;
mod inspect;
mod jwt;
mod kept;
mod kept_storage;
mod limits;
mod list_evidence;
mod lists;
mod login;
mod logins;
mod outdating;
mod page;
mod paging;
mod pauses;
mod promises;
mod proxies;
mod rate_headers;
mod recipes;
mod redis_faults;
mod refresh;
mod refusals;
mod reload;
mod request_framing;
mod restarts;
mod rfc9111;
mod route_limits;
mod secrets;
mod shipped;
mod sign_in;
mod stored;
mod tenants;
mod threads;
mod tls;
mod top_paths;
mod upgrade;
mod validators;
mod walks;
