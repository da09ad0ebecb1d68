//! A vendor that misbehaves in every way, and keeps a record of what is true.

use crate::support::script::reply;
use crate::support::{Act, Asked, Value, json};
use std::collections::{HashMap, HashSet};
use std::io::Write;
use std::sync::LazyLock;
use tokio::time::Instant;

pub const ITEMS: u64 = 250;
const JSON: &str = "200|Content-Type: application/json";

/// 40 MiB of zeros, which is more than any one reply may take in memory.
static BOMB: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::best());
    encoder.write_all(&[0; 1 << 20]).unwrap();
    encoder.finish().unwrap().repeat(40)
});

#[derive(Default)]
pub struct Truth {
    token: u64,
    /// How many writes have been carried out.
    version: u64,
    written: HashSet<u64>,
    pub doubled: u64,
    /// The tokens that were refused for each request that is still open, by its id.
    pub refused: HashMap<String, Vec<String>>,
    /// For each path: the last token that was refused for a read, unless one has succeeded since.
    last_refused: HashMap<String, String>,
    /// When a read of each path was last refused with a second token in a row.
    pub denied: HashMap<String, Instant>,
}

fn honest(truth: &mut Truth, asked: &Asked) -> Vec<Act> {
    if asked.path() == "/oauth/token" {
        return reply(
            JSON,
            json!({ "access_token": format!("token-{}", truth.token) }).to_string(),
        );
    }
    if asked.header("authorization") != format!("Bearer token-{}", truth.token) {
        if let Some(tokens) = truth.refused.get_mut(asked.header("x-request-id")) {
            tokens.push(asked.header("authorization").to_owned());
        }
        if asked.method == "GET" {
            let token = asked.header("authorization");
            let earlier = truth.last_refused.insert(asked.path().into(), token.into());
            if earlier.is_some_and(|earlier| earlier != token) {
                truth.denied.insert(asked.path().into(), Instant::now());
            }
        }
        return reply("401", "{}");
    }
    if asked.method == "GET" {
        truth.last_refused.remove(asked.path());
    }
    if asked.method == "POST" {
        truth.doubled += u64::from(
            !truth
                .written
                .insert(serde_json::from_slice(&asked.body).unwrap()),
        );
        truth.version += 1;
    }
    let item = |id| json!({ "id": id, "path": asked.path(), "version": truth.version });
    if !asked.path().starts_with("/list") {
        return reply(JSON, item(0).to_string());
    }
    let number = |name, default| {
        asked
            .param(name)
            .map_or(default, |text| text.parse::<u64>().unwrap())
    };
    let (page, size) = (number("page", 1), number("per_page", 30));
    let items: Value = ((page - 1) * size..ITEMS.min(page * size))
        .map(item)
        .collect();
    reply(
        &format!("{JSON}|X-Total: {ITEMS}|X-Per-Page: {size}"),
        items.to_string(),
    )
}

pub fn misbehave(truth: &mut Truth, asked: &Asked, n: usize) -> Vec<Act> {
    let fault = fastrand::Rng::with_seed(n as u64).u32(
        ..if asked.path() == "/oauth/token" {
            4000
        } else {
            400
        },
    );
    match fault {
        0..6 => return vec![Act::Reset],
        6..12 => return reply("503", ""),
        12 => return reply("429|Retry-After: 0", ""),
        13..17 => truth.token += 1,
        _ => {}
    }
    // The rest strike after the work is done, when sending a write again would double it.
    let acts = honest(truth, asked);
    let [Act::Write(bytes)] = &acts[..] else {
        return acts;
    };
    match fault {
        20..26 => vec![Act::Reset],
        26..32 => vec![Act::Write(bytes[..bytes.len() - 2].into()), Act::Close],
        32..34 => vec![Act::Write(bytes[..bytes.len() - 2].into()), Act::Stall],
        34..36 => vec![Act::Stall],
        36..42 => vec![
            Act::Write(bytes.iter().rev().copied().collect()),
            Act::Close,
        ],
        42..46 => vec![Act::Write(bytes.clone()), Act::Close],
        46 => reply(&format!("{JSON}|X-Bomb: 1|Content-Encoding: gzip"), &*BOMB),
        _ => acts,
    }
}
