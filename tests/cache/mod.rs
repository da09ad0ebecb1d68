//! Promise 4: a read that starts after a write has returned sees that write.
//!
//! Within that promise, the cache saves every vendor call that HTTP's rules or the config allow it to save.

mod invalidation;
mod rfc9111;
mod storing;
mod validators;
