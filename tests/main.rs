//! Black-box tests: the real binary, over real sockets, against stand-ins on loopback.
//! They are one program so that they are linked once.
//!
//! Each folder checks one promise, which its `mod.rs` states in full. To run one folder:
//! `cargo test --test blackbox budgets::`.
//!
//! | Folder | What holds |
//! |---|---|
//! | `logins` | Promise 1: no caller sees a credential, or a 401 that a new token would have cured |
//! | `budgets` | Promise 2: the vendor never has to answer 429, and the budget is used almost in full |
//! | `lists` | Promises 3 and 6: a list is whole or says that it is not, and an admitted list gets finished |
//! | `cache` | Promise 4: a read that starts after a write has returned sees that write |
//! | `writes` | Promise 5: a write is sent again only when the vendor certainly did not carry it out |
//! | `applications` | Promise 7: a program that was written for the vendor is no worse off behind the gateway |
//! | `end_to_end` | All the promises at once, also under random faults |
//! | `access` | Only known callers get in, and only as far as their rules go |
//! | `http` | Messages cross intact, over connections that can be trusted |
//! | `fleet` | Replicas keep the promises as one gateway does |
//! | `firewalls` | Many firewalls run behind one gateway |
//! | `config` | A mistake in the config is named, with its place and its remedy |
//! | `operating` | An operator can see why, and a reload or restart loses nothing |
//! | `compatibility` | A release opens what earlier ones stored, and runs beside them |
//! | `manual` | The manual's examples and the shipped files work as written |
//!
//! The other folders hold no tests. `support` has the gateway, client and servers that tests start. `clients`,
//! `django` and `rails` are programs that they run, `stored` is data that earlier releases wrote, and `tools`
//! configures the linters.

mod support;
// The promise checker names it in this way, in the library too.
use support::sandbox;

mod access;
mod applications;
mod budgets;
mod cache;
mod compatibility;
mod config;
mod end_to_end;
mod firewalls;
mod fleet;
mod http;
mod lists;
mod logins;
mod manual;
mod operating;
mod writes;
