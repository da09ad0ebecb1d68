//! One pass, one version: a caller that pages by itself lacks no item that was there all along.
//!
//! A *pass* is one caller's way through a list's pages: in turn, all at once, or after a HEAD. Pages of different
//! ages leave holes, since an item that moved between them is on neither. So a pass is answered in one of three ways:
//!
//! 1. From one version of the whole list, which is held for the pass if a later one replaces it.
//! 2. From the vendor, with pages that were all read since the pass began. That is as going direct. Those pages are
//!    a *series*, which makes a version for the passes that follow.
//! 3. From both, where the pass began with an old page and cannot go on with the same version. The last old page is
//!    its *anchor*. The place where the list as it is now goes on after the anchor is the *junction*, and later pages
//!    are *fitted* to it. The call that finds the junction is the one that the old page saved.
//!
//! A pass also goes on in the third way when a write outdates its version, or when it reaches a replica that does not
//! hold that version. So its later pages show the write.
//!
//! # Limits
//!
//! - Passes are told apart by the caller's name and the query. Two that are at the same page at once can be mixed up.
//! - If the list changes during a pass that comes from the vendor, the pass can have the holes that it would have
//!   going direct.
//! - An item that moved to an earlier page can be missed if the pass loses its version after its second page.
//! - Fitting needs the page before. If a write has outdated that page, or the caller skipped it, that is one call more
//!   than going direct.
//!
//! # Files
//!
//! | File | Job |
//! |---|---|
//! | `mod.rs` | Finds a request's pass, and chooses the way |
//! | `page_read.rs` | A request for one page, with what all the ways need of it |
//! | `record.rs`, `store.rs` | What is remembered of passes, and where |
//! | `from_version.rs`, `from_vendor.rs` | The first way and the second |
//! | `junction.rs` | The third way |
//! | `series.rs` | Makes a version of a series |

mod from_vendor;
mod from_version;
mod junction;
mod page_read;
mod record;
mod series;
mod store;

pub use record::{IDLE, Passes};
pub use series::FirstPages;
pub use store::{LocalPasses, PassStore};

use super::Lists;
use super::version::Version;
use crate::cache::{CacheResponse, Entry, Read};
use crate::clock::{self, Moment};
use crate::config;
use crate::message::fields;
use crate::problem::Problem;
use from_version::CutPage;
use http::Method;
use page_read::PageRead;
use record::{AskedPage, PageSource, Pass};
use std::sync::Arc;
use std::time::Duration;

/// The pass that a request belongs to, as it stood when the request joined it.
struct JoinedPass {
    pass: Pass,
    /// When the pass began, on this process's clock.
    began: Moment,
    /// The pass begins with this request.
    is_new: bool,
}

/// False if the entry shows at a glance that no page follows it, so that it is no part of any pass.
pub fn may_have_more(config: &config::Lists, entry: &Entry) -> bool {
    let Some(name) = &config.total_header else {
        return true;
    };
    let headers = &entry.head.headers;
    if headers.contains_key(name) {
        return true;
    }
    fields::is_json(headers) && entry.body.trim_ascii_start().starts_with(b"[")
}

/// Answers a cacheable read that asks for no whole list.
pub async fn read_page(lists: &Arc<Lists>, read: Arc<Read>) -> Result<CacheResponse, Problem> {
    let Some(page) = lists.page_request(&read.call.target, &read.rules) else {
        return lists.cache.read(read).await;
    };
    let asked = AskedPage {
        position: page.position,
        is_first_page: page.is_first(),
        is_head: read.call.method == Method::HEAD,
    };
    let request = PageRead::new(lists, read, page);
    let latest = from_version::cut_from_latest(&request).await?;
    let version = latest.as_ref().map(|cut| &cut.offer.version);
    let joined = join_pass(&request, asked, version).await;

    // A page that fails, or that its caller does not wait for, will be asked for again in this pass.
    let forget_page = async || {
        let forget = |pass: &mut Pass| pass.forget(asked.position);
        request.change_pass(&joined.pass, forget).await;
    };
    let mut answering = std::pin::pin!(answer(&request, &joined, latest));
    let answered = tokio::select! {
        biased;
        answered = &mut answering => answered,
        () = request.read.context.unwanted.cancelled() => {
            forget_page().await;
            return answering.await;
        }
    };
    let has_failed = match &answered {
        Ok(served) => served.response.status.as_u16() >= 400,
        Err(_) => true,
    };
    if has_failed {
        forget_page().await;
    }
    answered
}

/// Enters the request in its caller's record. `latest` is the latest version, if the page can be cut from it.
async fn join_pass(
    request: &PageRead<'_>,
    asked: AskedPage,
    latest: Option<&Version>,
) -> JoinedPass {
    let lists = request.lists;
    let mut new_pass = Pass::new(match latest {
        Some(version) => PageSource::of(version),
        None => PageSource::Vendor,
    });
    if latest.is_none() && asked.is_first_page {
        new_pass.anchor = from_vendor::anchor_of_cached_first_page(request).await;
    }
    let mut joined = None;
    let mut join = |passes: &mut Passes, now: Moment| {
        let pass = passes.join(asked, &new_pass, now);
        joined = Some((now.since(pass.began), pass));
    };
    lists.passes.update(&request.record_key, &mut join).await;
    // Without the store, nothing says what this caller has been given.
    let (age, pass) = joined.unwrap_or((Duration::ZERO, Pass::default()));
    let began = clock::now() - age;
    // A second page shows that the caller pages through the list, which the status page reports.
    if pass.asked.len() == 2 {
        let base = &lists.cache.origin().base;
        lists.meters.note_pass(&request.page.whole[base.len()..]);
    }
    let is_new = pass.id == new_pass.id;
    tracing::debug!(
        id = request.id(),
        is_new,
        has_version = pass.source.is_version(),
        has_anchor = pass.anchor.is_some(),
        "a page joins its pass"
    );
    JoinedPass {
        pass,
        began,
        is_new,
    }
}

async fn answer(
    request: &PageRead<'_>,
    joined: &JoinedPass,
    latest: Option<CutPage>,
) -> Result<CacheResponse, Problem> {
    let (pass, began) = (&joined.pass, joined.began);
    if pass.source.is_version() {
        if let Some(served) = from_version::answer(request, pass, latest).await? {
            return Ok(served);
        }
        request.log("no version has the page, so the pass goes on from the vendor");
        let to_vendor = |pass: &mut Pass| pass.source = PageSource::Vendor;
        request.change_pass(pass, to_vendor).await;
        return from_vendor::answer(request, pass, began).await;
    }
    // A version that was read since the pass began is as good as the vendor's pages.
    if let Some(cut) = latest
        && pass.anchor.is_none()
        && cut.offer.version.as_of() >= began
    {
        request.log("the page is cut from a version that was read since its pass began");
        return Ok(cut.present(request));
    }
    if joined.is_new && request.page.is_first() {
        request.log("no version has the first page, so it is read like any other reply");
        return from_vendor::begin_pass(request, pass).await;
    }
    request.log("the pass began without a version, so the page comes from the vendor");
    from_vendor::answer(request, pass, began).await
}
