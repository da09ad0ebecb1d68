//! Promise 3: a list is whole, or the caller is told that it is not. It is never cut short in silence.
//!
//! Promise 6, in `admission`: a vendor call that was paid for is not thrown away, and a list that was admitted gets
//! finished.

mod admission;
mod completeness;
mod django;
mod kept;
mod memory;
mod ndjson;
mod paging_styles;
mod shifting;
mod vendor_quirks;
mod walking;

use crate::support::*;
use std::ops::Range;

const NDJSON: &str = "application/x-ndjson";

/// Whether a stand-in is asked for the first page.
fn is_first(asked: &Asked) -> bool {
    asked.param("page").is_none() && asked.param("offset").is_none()
}

/// Runs `change` on the list before each read of a later page, with the number of that read.
fn meddle(
    vendor: &Vendor,
    path: &'static str,
    mut change: impl FnMut(&mut Vec<Value>, usize) + Send + 'static,
) {
    let mut reads = 0;
    hook(vendor, move |world, asked| {
        if !is_first(asked) {
            reads += 1;
            change(world.lists.get_mut(path).unwrap(), reads);
        }
        None
    });
}

/// Replaces the stand-in's list with `count` small items.
fn fill(vendor: &Vendor, count: u64) {
    let path = list_of(vendor.world().kind);
    let items = (1..=count).map(|n| json!({ "id": format!("{n:012}"), "objectId": n.to_string() }));
    vendor.world().lists.insert(path.into(), items.collect());
}

const JSON: &str = "200|Content-Type: application/json";

const NUMBERED: &str =
    "lists.paging = 'page'\nlists.position_param = 'page'\nlists.id_field = 'id'\n";

const SIZED: &str = "lists.size_param = 'size'\nlists.page_size = 100\n";

const CURSOR: &str = "lists.paging = 'cursor'\nlists.items = 'data'\nlists.position_param = 'after'\nlists.page_size = 100\n";

fn items(ids: Range<u64>) -> Value {
    ids.map(|id| json!({ "id": id })).collect()
}

/// The query parameter `name`, as a number.
fn number(asked: &Asked, name: &str, default: u64) -> u64 {
    asked
        .param(name)
        .map_or(default, |text| text.parse().unwrap())
}

/// One GET of `/a`, through a gateway whose upstream has `table` and answers as `play` says.
async fn get(table: &str, play: impl Fn(&Asked) -> Vec<Act> + Send + Sync + 'static) -> Got {
    let (_script, gateway) = Script::behind(table, move |asked, _| play(asked)).await;
    gateway.up("/a").await
}

/// Checks that the list has `len` items. It must be `complete` if `reason` is empty, and else `shifted` for that reason.
#[track_caller]
fn assert_list(got: &Got, len: usize, reason: &str) {
    let label = if reason.is_empty() {
        "complete"
    } else {
        "shifted"
    };
    assert_eq!(got.items().len(), len, "{:?}", got.headers);
    assert_eq!(got.header("sluicegate-list"), label, "{:?}", got.headers);
    assert!(
        got.header("sluicegate-list-reason").contains(reason),
        "{:?}",
        got.headers
    );
}
