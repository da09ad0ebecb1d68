//! A campus's users at the 42 stand-in, as a list to keep.

use super::sandbox::{member, timestamp};
use super::{Gateway, Kind, Value, Vendor, roomy, until};

pub const MEMBERS: &str = "/v2/campus/1/users";
pub const SYNCED: &str =
    "keep = [{ path = '/v2/campus/1/users', every = '1h', full_every = '600h' }]\n";

pub fn campus(len: u64) -> (Vendor, String) {
    let (vendor, table) = roomy(Kind::Intra);
    vendor
        .world()
        .lists
        .insert(MEMBERS.into(), (1..=len).rev().map(member).collect());
    (vendor, table)
}

pub fn change(vendor: &Vendor, at: usize) {
    let mut world = vendor.world();
    let now = timestamp(world.now());
    world.lists.get_mut(MEMBERS).unwrap()[at]["updated_at"] = now.into();
}

pub fn truth(vendor: &Vendor) -> Vec<Value> {
    vendor.world().lists[MEMBERS].clone()
}

pub async fn until_fresh(gateway: &Gateway) {
    until("the list is kept", async || {
        gateway.status().await["kept"][0]["state"] == "fresh"
    })
    .await;
}
