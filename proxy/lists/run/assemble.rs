//! Makes one reply of a finished walk, with what the cache has to know of it.

use crate::cache::{Assembled, Fetched};
use crate::clock;
use crate::lists::parse::page::Page;
use crate::lists::render::merge;
use crate::lists::render::slice::PagingFacts;
use crate::lists::slot::ListRequest;
use crate::lists::version::ListFacts;
use crate::lists::walk::collected::ItemBatch;
use crate::lists::walk::reader::WalkReader;
use crate::lists::walk::steps::{Conclusion, Walk};
use crate::lists::walk::verdict::{End, ListVerdict};
use crate::message::{Body, Memory, Reply, fields};
use crate::offload;
use crate::problem::Problem;
use http::{StatusCode, header};
use std::sync::Arc;

pub async fn reply_of(
    request: &ListRequest,
    reader: WalkReader,
    conclusion: Conclusion,
) -> Result<Fetched, Problem> {
    let (began, calls) = (reader.began(), reader.walk.reads());
    let generation = Some(reader.feed.generation);
    let (reply, assembly) = if let Conclusion::List(verdict) = conclusion {
        let (reply, assembly) = merge_pages(request, &reader, verdict).await?;
        (reply, Some(assembly))
    } else {
        (unaltered(reader.walk.first()), None)
    };
    Ok(Fetched {
        reply,
        began,
        calls,
        generation,
        assembly,
    })
}

/// For a single record that only looked like a page.
fn unaltered(first: &Page) -> Reply {
    Reply {
        status: StatusCode::OK,
        headers: first.headers.clone(),
        body: Body::Full(first.body.clone()),
    }
}

async fn merge_pages(
    request: &ListRequest,
    reader: &WalkReader,
    verdict: ListVerdict,
) -> Result<(Reply, Assembled), Problem> {
    let ListRequest { lists, read, .. } = request;
    let config = lists.table(&read.rules).clone();
    let walk = &reader.walk;
    let batches = match walk.sole_page() {
        Some(page) => vec![ItemBatch::of_all(page)],
        None => reader.feed.batches(),
    };
    let items_at = batches.iter().find_map(|batch| batch.page.items_at.clone());
    let was_size_asked = walk.first_size().is_some();
    let list = ListFacts {
        number: clock::now().0,
        items_at: Some(items_at.unwrap_or_default()),
        paging: PagingFacts::of(&config, walk.first(), walk.count(), was_size_asked),
        ..ListFacts::default()
    };
    let assembly = Assembled {
        is_doubtful: matches!(verdict, ListVerdict::Shifted(_)),
        validator: validator(walk, &verdict),
        attachment: Arc::new(list),
    };
    // A kept list is bounded by `lists.max_bytes` alone, and so needs no copy to leave `server.max_buffered`.
    let memory = match request.kept_list() {
        Some(_) => Memory::new(isize::MAX as usize),
        None => lists.memory.clone(),
    };
    let merging = move || merge::whole(&config, &batches, &verdict, &memory);
    let reply = offload::if_large(reader.item_bytes(), merging).await??;
    Ok((reply, assembly))
}

/// The first page's `ETag`, if a 304 for it would prove the whole list unchanged.
///
/// That is so only if any new item would have shown in that page, or in a total that the 304 repeats. That the page
/// has room shows nothing, since a vendor may clamp its size in silence.
fn validator(walk: &Walk, verdict: &ListVerdict) -> Option<String> {
    let first = walk.first();
    let would_show_new_item = match verdict {
        ListVerdict::Complete(End::Unpaged, _) => true,
        ListVerdict::Complete(..) => {
            walk.reads() == 1 && (first.items.is_empty() || would_tell_of_more(first))
        }
        ListVerdict::Shifted(_) => false,
    };
    if !would_show_new_item {
        return None;
    }
    fields::text(&first.headers, header::ETAG).map(str::to_owned)
}

/// Whether the page has a total, or a field that would change if another page followed.
fn would_tell_of_more(page: &Page) -> bool {
    page.total.is_some() || page.more.is_some() || page.has_cursor_field
}
