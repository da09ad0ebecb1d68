//! Callers' passes through lists, in Redis, so that a pass may go on at any replica.

use super::redis::Redis;
use crate::clock::Moment;
use crate::lists::{PASS_IDLE, PassStore, Passes};
use crate::store;
use std::sync::Arc;

pub struct RedisPasses(pub Arc<Redis>);

#[async_trait::async_trait]
impl PassStore for RedisPasses {
    async fn update(
        &self,
        key: &str,
        change: &mut (dyn for<'a> FnMut(&'a mut Passes, Moment) + Send),
    ) {
        let changing = store::update(&*self.0, key, PASS_IDLE, |passes, record| {
            change(passes, record.now)
        });
        // A pass that cannot be recorded goes on from the vendor.
        let _ = changing.await;
    }
}
