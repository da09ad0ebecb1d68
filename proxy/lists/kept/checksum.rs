//! Asks a vendor for the checksum of its config, once for all the kept lists that the checksum covers.
//!
//! A list that is found unchanged counts as current from the moment at which the checksum was asked for.
//! So the lists that shared one answer fall due together, and share the next one too.
//!
//! The answer is shared only within one process, so each replica that refreshes a list makes its own call.
//! Like a login, the call is the gateway's own, and `deny` does not stop it.

use crate::budget::QueuePlace;
use crate::cache::Read;
use crate::clock::{self, Moment};
use crate::config;
use crate::digest::name_of;
use crate::lists::Lists;
use crate::message::{Call, Effect, Purpose, Reply, query, value};
use crate::problem::{Code, Problem};
use http::{Method, StatusCode, header};

const MAX_REPLY: usize = 64 << 10;
const MIN_DIGITS: usize = 8;

pub struct ChecksumProbe {
    config: config::Checksum,
    /// The path and query of the call, as the vendor sees them.
    target: String,
    /// Locked while the vendor is asked, so that the other lists wait for that answer.
    latest: tokio::sync::Mutex<Option<Probed>>,
}

#[derive(Clone)]
pub struct Probed {
    /// A digest of the vendor's reply, or why that has no checksum.
    pub checksum: Result<String, String>,
    /// When the vendor was asked.
    pub asked: Moment,
    /// The cache's generation before the vendor was asked.
    generation: u64,
}

impl ChecksumProbe {
    /// For the list at `list`, on a vendor whose paths begin with `base`.
    pub fn new(config: &config::Checksum, base: &str, list: &str) -> ChecksumProbe {
        let mut target = format!("{base}{}", config.path);
        for (name, pair) in query::pairs(list) {
            if config.params.iter().any(|param| *param == name) {
                query::push_raw(&mut target, pair);
            }
        }
        ChecksumProbe {
            config: config.clone(),
            target,
            latest: tokio::sync::Mutex::default(),
        }
    }

    pub fn is_same_call(&self, other: &ChecksumProbe) -> bool {
        self.target == other.target && self.config == other.config
    }

    /// The latest answer if it was asked for later than `after` and no write came since. Otherwise a new one.
    pub async fn shared(
        &self,
        lists: &Lists,
        read: &Read,
        generation: u64,
        after: Moment,
    ) -> Result<Probed, Problem> {
        let mut latest = self.latest.lock().await;
        if let Some(probed) = &*latest
            && probed.asked > after
            && lists.cache.is_valid(probed.generation, read)
        {
            tracing::debug!(
                id = read.context.id(),
                "the checksum that another kept list asked for will do"
            );
            return Ok(probed.clone());
        }
        let probed = self.ask(lists, read, generation).await?;
        *latest = Some(probed.clone());
        Ok(probed)
    }

    /// Fails only where a read of the list itself would fail too.
    pub async fn ask(
        &self,
        lists: &Lists,
        read: &Read,
        generation: u64,
    ) -> Result<Probed, Problem> {
        let asked = clock::now();
        let place = QueuePlace::new(&read.context, read.rules.max_wait);
        let call = self.call();
        let checksum = match lists.session.send(&call, place, &|_, _| MAX_REPLY).await {
            Ok(reply) => self.checksum_in(&reply),
            Err(problem) if problem.code == Code::UpstreamTimeout => {
                Err("the call for the checksum timed out".into())
            }
            Err(problem) => return Err(problem),
        };
        Ok(Probed {
            checksum,
            asked,
            generation,
        })
    }

    fn call(&self) -> Call {
        let mut call = Call::new(Method::GET, &*self.target, Purpose::Revalidation);
        call.headers
            .insert(header::ACCEPT, value("application/json"));
        if let Some(json) = &self.config.json {
            call.method = Method::POST;
            call.effect = Effect::Read;
            call.body = json.to_string().into();
            call.headers
                .insert(header::CONTENT_TYPE, value("application/json"));
        }
        call
    }

    /// The whole reply is compared, so that a line of the config that looks like a checksum cannot hide the real one.
    fn checksum_in(&self, reply: &Reply) -> Result<String, String> {
        if reply.status != StatusCode::OK {
            let status = reply.status.as_u16();
            return Err(format!("the call for the checksum got {status}"));
        }
        let text = String::from_utf8_lossy(reply.body.bytes().map_or(&[][..], |body| body));
        let (_, rest) = text.rsplit_once(&self.config.after).unwrap_or_default();
        let digits: Vec<char> = rest
            .chars()
            .filter(|c| *c != ' ')
            .take_while(char::is_ascii_hexdigit)
            .collect();
        // Zeros stand for a checksum that was never worked out.
        if digits.len() < MIN_DIGITS || digits.iter().all(|digit| *digit == '0') {
            return Err("the reply to the call for the checksum holds none".into());
        }
        Ok(name_of([&*text]))
    }
}
