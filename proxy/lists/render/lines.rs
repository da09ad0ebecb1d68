//! A list as NDJSON: one item a line, read only as fast as the caller takes it.

use super::merge::without_paging;
use crate::lists::job::Job;
use crate::lists::parse::page::Page;
use crate::lists::walk::steps::Conclusion;
use crate::lists::walk::verdict::Verdict;
use crate::message::{Body, Reply};
use crate::problem::{Code, Problem};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{HeaderMap, HeaderValue, StatusCode, header};

pub const NDJSON: &str = "application/x-ndjson";
/// A stream holds this much of its pages for a retry.
const MAX_HELD: usize = 8 << 20;

/// A line break in JSON can only be white space, so it is safe to drop.
pub fn lines<'a>(items: impl Iterator<Item = &'a [u8]>) -> Bytes {
    let mut out = Vec::new();
    for item in items {
        match memchr::memchr2(b'\n', b'\r', item) {
            Some(_) => out.extend(item.iter().filter(|byte| !matches!(byte, b'\n' | b'\r'))),
            None => out.extend_from_slice(item),
        }
        out.push(b'\n');
    }
    out.into()
}

pub fn reply(mut headers: HeaderMap, body: Body) -> Reply {
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(NDJSON));
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.remove(header::ETAG);
    headers.remove(header::CONTENT_LENGTH);
    Reply {
        status: StatusCode::OK,
        headers,
        body,
    }
}

/// A list that is at hand goes out in pieces, so that no copy of it is held.
pub fn of_whole(mut headers: HeaderMap, items: Vec<Bytes>) -> Reply {
    const ITEMS_AT_ONCE: usize = 100;
    headers.remove(header::VARY);
    let chunks = stream::iter(items)
        .chunks(ITEMS_AT_ONCE)
        .map(|items| Ok(lines(items.iter().map(|item| &item[..]))));
    reply(headers, Body::Stream(chunks.boxed()))
}

pub fn of_page(page: &Page) -> Reply {
    reply(
        page.headers.clone(),
        Body::Full(lines(page.items.iter().map(|item| &item.bytes[..]))),
    )
}

/// The headers go first, so a list that fails or shifts can say so only by aborting the response.
pub async fn of_job(mut job: Job) -> Result<Reply, Problem> {
    job.admit().await?;
    while job.reader()?.walk.may_be_record() {
        match job.reader()?.walk.conclusion() {
            Some(Conclusion::Record) => return Ok(job.conclude(Conclusion::Record).await?.reply),
            Some(Conclusion::List(_)) => break,
            None => job.advance().await?,
        }
    }
    let first = job.reader()?.walk.first().clone();
    let mut headers = without_paging(&job.config, &first);
    crate::lists::add_age(&mut headers, job.reader()?.began());
    let chunks = stream::try_unfold((job, 0), |(mut job, mut sent)| async move {
        let chunk = next_chunk(&mut job, &mut sent).await?;
        Ok(chunk.map(|chunk| (chunk, (job, sent))))
    });
    Ok(reply(headers, Body::Stream(chunks.boxed())))
}

/// `sent` counts the reader's batches that have gone out.
async fn next_chunk(job: &mut Job, sent: &mut usize) -> Result<Option<Bytes>, Problem> {
    loop {
        let reader = job.reader()?;
        if let Some(batch) = reader.batches.get(*sent) {
            *sent += 1;
            return Ok(Some(lines(batch.items.iter().map(|item| &item.bytes[..]))));
        }
        if reader.weight() > MAX_HELD {
            reader.release();
            *sent = 0;
        }
        let Some(conclusion) = reader.walk.conclusion() else {
            job.advance().await?;
            continue;
        };
        job.end(&conclusion)?;
        return match conclusion {
            Conclusion::List(Verdict::Shifted(doubt)) => {
                Err(Code::ListIncomplete.because(format!("The list may lack items ({doubt}).")))
            }
            _ => Ok(None),
        };
    }
}
