//! Promise 5: a write is sent again only when the vendor certainly did not carry it out: after a 401, after a 429, or
//! when no connection was made.

mod lost_replies;
mod replays;
