//! The threads that serve callers. Each has a runtime of its own, and a connection stays on the one
//! that it was given, so a request wakes no other thread.

use crate::allocator;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use tokio::net::TcpStream;
use tokio::runtime::{Builder, Handle};

/// The workers share out this many threads for long work, such as merging or compressing a large list.
const BLOCKING_THREADS: usize = 64;
const MIN_BLOCKING_THREADS_EACH: usize = 4;

/// With no workers, connections are served on the thread that accepts them.
#[derive(Clone, Default)]
pub struct Workers(Vec<Arc<Worker>>);

struct Worker {
    runtime: Handle,
    connections: AtomicUsize,
}

/// Counts a connection as its worker's, until it is dropped.
struct Assignment(Arc<Worker>);

impl Workers {
    /// Starts `threads` workers, or one for each core. They run until the process ends, since another
    /// thread may be using a vendor connection that a worker opened: the logout at shutdown does.
    pub fn start(threads: Option<usize>) -> io::Result<Workers> {
        let cores = || std::thread::available_parallelism().map_or(1, usize::from);
        let threads = threads.unwrap_or_else(cores);
        if threads == 1 {
            return Ok(Workers::default());
        }
        let blocking_threads = (BLOCKING_THREADS / threads).max(MIN_BLOCKING_THREADS_EACH);
        let workers = (0..threads).map(|number| Worker::start(number, blocking_threads));
        workers.collect::<io::Result<_>>().map(Workers)
    }

    /// Runs `serve` on the worker that has the fewest connections.
    pub fn assign<F>(
        &self,
        tcp: TcpStream,
        serve: impl FnOnce(TcpStream) -> F + Send + 'static,
    ) -> io::Result<()>
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let Some(worker) = self
            .0
            .iter()
            .min_by_key(|worker| worker.connections.load(Relaxed))
        else {
            tokio::spawn(serve(tcp));
            return Ok(());
        };
        // A socket is watched by the runtime that it was made in, so it is made anew in the worker's.
        let tcp = {
            let _inside = worker.runtime.enter();
            TcpStream::from_std(tcp.into_std()?)?
        };
        let assignment = Assignment::new(worker.clone());
        worker.runtime.spawn(async move {
            serve(tcp).await;
            drop(assignment);
        });
        Ok(())
    }
}

impl Worker {
    fn start(number: usize, blocking_threads: usize) -> io::Result<Arc<Worker>> {
        let runtime = Builder::new_current_thread()
            .enable_all()
            .max_blocking_threads(blocking_threads)
            .thread_name("blocking")
            .build()?;
        let worker = Worker {
            runtime: runtime.handle().clone(),
            connections: 0.into(),
        };
        std::thread::Builder::new()
            .name(format!("worker-{number}"))
            .spawn(move || runtime.block_on(allocator::release_when_quiet()))?;
        Ok(Arc::new(worker))
    }
}

impl Assignment {
    fn new(worker: Arc<Worker>) -> Assignment {
        worker.connections.fetch_add(1, Relaxed);
        Assignment(worker)
    }
}

impl Drop for Assignment {
    fn drop(&mut self) {
        self.0.connections.fetch_sub(1, Relaxed);
    }
}
