//! Bodies, and the bound on how many of their bytes are held at once.

use crate::clock::SECOND;
use crate::problem::{Code, Problem};
use bytes::Bytes;
use futures_util::stream::BoxStream;
use parking_lot::Mutex;
use std::collections::HashMap;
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
    /// Cached bodies that are being written, by address and length, with the number of their readers.
    pinned: Mutex<HashMap<(usize, usize), usize>>,
}

impl Memory {
    pub fn new(limit: usize) -> Arc<Memory> {
        Arc::new(Memory {
            limit: limit.into(),
            used: 0.into(),
            pinned: Mutex::default(),
        })
    }

    pub fn set_limit(&self, limit: usize) {
        self.limit.store(limit, Relaxed);
    }

    pub fn limit(&self) -> usize {
        self.limit.load(Relaxed)
    }

    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    fn charge(&self, len: usize) -> Result<(), Problem> {
        let Memory { limit, used, .. } = self;
        // The bytes are added first and taken off again, so that two threads cannot both take the last room.
        let total = used.fetch_add(len, Relaxed) + len;
        if total > limit.load(Relaxed) {
            used.fetch_sub(len, Relaxed);
            let detail = "The gateway holds as many bytes as `server.max_buffered` allows. Try again shortly.";
            return Err(Code::Overloaded.because(detail).retry_after(SECOND));
        }
        Ok(())
    }

    /// Counts a cached body while it is written to callers, since evicting it meanwhile frees nothing. It counts
    /// once, however many callers read it.
    pub fn pin(&self, body: &Bytes) -> Result<Pinned<'_>, Problem> {
        let place = (body.as_ptr().addr(), body.len());
        let mut pinned = self.pinned.lock();
        if !pinned.contains_key(&place) {
            self.charge(body.len())?;
        }
        *pinned.entry(place).or_default() += 1;
        Ok(Pinned {
            memory: self,
            place,
        })
    }

    /// Counts `bytes` of memory that is held elsewhere, until the result is dropped.
    pub fn count(self: &Arc<Self>, bytes: usize) -> Result<MemoryCharge, Problem> {
        self.charge(bytes)?;
        Ok(MemoryCharge(self.clone(), bytes))
    }

    pub fn buffer(self: &Arc<Self>) -> Buffer {
        Buffer {
            bytes: Vec::new(),
            memory: self.clone(),
        }
    }
}

/// Bytes that count against [`Memory`] until the last reference to them is gone.
pub struct Buffer {
    bytes: Vec<u8>,
    memory: Arc<Memory>,
}

impl Buffer {
    pub fn push(&mut self, chunk: &[u8]) -> Result<(), Problem> {
        self.memory.charge(chunk.len())?;
        self.bytes.extend_from_slice(chunk);
        Ok(())
    }

    /// Growing step by step would copy a large body several times, and leave it room that it never uses.
    pub fn reserve(&mut self, more: usize) {
        self.bytes.reserve_exact(more);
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
        crate::allocator::note_freed(self.bytes.len());
    }
}

/// A number of bytes that count against [`Memory`] until this is dropped.
pub struct MemoryCharge(Arc<Memory>, usize);

impl MemoryCharge {
    /// Lets the count last until the last reference to any part of `bytes` is gone.
    pub fn attach(self, bytes: Bytes) -> Bytes {
        struct Owner {
            bytes: Bytes,
            _counted: MemoryCharge,
        }
        impl AsRef<[u8]> for Owner {
            fn as_ref(&self) -> &[u8] {
                &self.bytes
            }
        }
        Bytes::from_owner(Owner {
            bytes,
            _counted: self,
        })
    }
}

impl Drop for MemoryCharge {
    fn drop(&mut self) {
        self.0.used.fetch_sub(self.1, Relaxed);
    }
}

/// One reader of a cached body. See [`Memory::pin`].
pub struct Pinned<'a> {
    memory: &'a Memory,
    /// The body's address and length.
    place: (usize, usize),
}

impl Drop for Pinned<'_> {
    fn drop(&mut self) {
        let Pinned { memory, place } = *self;
        let mut pinned = memory.pinned.lock();
        match pinned.get_mut(&place) {
            Some(readers) if *readers > 1 => *readers -= 1,
            _ => {
                pinned.remove(&place);
                let (_, len) = place;
                memory.used.fetch_sub(len, Relaxed);
            }
        }
    }
}
