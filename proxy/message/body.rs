//! Bodies, and the bound on how many of their bytes are held at once.

use crate::clock::SECOND;
use crate::problem::{Code, Problem};
use bytes::Bytes;
use futures_util::stream::BoxStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

pub enum Body {
    Full(Bytes),
    /// An error aborts the response, so that no client takes it as whole.
    Stream(BoxStream<'static, Result<Bytes, Problem>>),
}

impl Body {
    pub fn bytes(&self) -> Option<&Bytes> {
        match self {
            Body::Full(bytes) => Some(bytes),
            Body::Stream(_) => None,
        }
    }
}

/// `server.max_buffered`: request bodies, pages and replies in memory outside the cache.
pub struct Memory {
    limit: AtomicUsize,
    used: AtomicUsize,
}

impl Memory {
    pub fn new(limit: usize) -> Arc<Memory> {
        Arc::new(Memory { limit: limit.into(), used: 0.into() })
    }

    pub fn set_limit(&self, limit: usize) {
        self.limit.store(limit, Relaxed);
    }

    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    pub fn buffer(self: &Arc<Self>) -> Buffer {
        Buffer { bytes: Vec::new(), memory: self.clone() }
    }
}

/// Bytes that count against [`Memory`] until the last reference to them is gone.
pub struct Buffer {
    bytes: Vec<u8>,
    memory: Arc<Memory>,
}

impl Buffer {
    pub fn push(&mut self, chunk: &[u8]) -> Result<(), Problem> {
        let Memory { limit, used } = &*self.memory;
        if used.fetch_add(chunk.len(), Relaxed) + chunk.len() > limit.load(Relaxed) {
            used.fetch_sub(chunk.len(), Relaxed);
            let detail = "The gateway holds as many bytes as `server.max_buffered` allows. Try again shortly.";
            return Err(Code::Overloaded.because(detail).retry_after(SECOND));
        }
        self.bytes.extend_from_slice(chunk);
        Ok(())
    }

    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    pub fn freeze(self) -> Bytes {
        Bytes::from_owner(self)
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        self.memory.used.fetch_sub(self.bytes.len(), Relaxed);
    }
}
