//! How many connections fit the process's limit on open files.

/// Connections over the limit that are told why. Any more are just closed.
const MAX_REFUSING: usize = 256;
/// Up to this many descriptors are set aside for vendors, files and the admin listener.
///
/// Under a low limit on open files, half of that limit is set aside.
const MAX_RESERVED: usize = 2048;

#[derive(Clone, Copy)]
pub struct Room {
    /// Callers' connections that are served.
    pub callers: usize,
    /// Further ones that are held open to be refused.
    pub refusing: usize,
}

impl Room {
    /// Raises the limit as far as `max_connections` needs, and warns if the system does not allow that.
    pub fn make(max_connections: usize) -> Room {
        let wanted = max_connections
            .saturating_mul(2)
            .saturating_add(MAX_RESERVED);
        let raised = rlimit::increase_nofile_limit(wanted as u64).ok();
        let limit = raised
            .and_then(|limit| usize::try_from(limit).ok())
            .unwrap_or(wanted);
        let fitting = limit - (limit / 2).min(MAX_RESERVED);
        if fitting < max_connections {
            tracing::warn!(
                "the limit of {limit} open files leaves room for {fitting} callers' connections, which is less than server.max_connections; raise it with `ulimit -Hn` or LimitNOFILE"
            );
        }
        Room {
            callers: fitting.min(max_connections),
            refusing: (limit / 8).min(MAX_REFUSING),
        }
    }
}
