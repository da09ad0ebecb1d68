//! A vendor that misbehaves in every way, and keeps a record of what is true.

use crate::support::script::reply;
use crate::support::{Act, Asked, Value, json};
use std::collections::{HashMap, HashSet};
use std::io::Write;
use std::sync::LazyLock;
use tokio::time::Instant;

pub const USERS: [&str; 4] = ["user-a", "user-b", "user-c", "user-d"];
/// The owner of what is read with the gateway's own token.
pub const APPLICATION: &str = "application";
/// More than eight, so that the walk is stored.
pub const LONG_PAGES: u64 = 12;
const JSON: &str = "200|Content-Type: application/json";

/// 40 MiB of zeros, which is more than any one reply may take in memory.
static BOMB: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::best());
    encoder.write_all(&[0; 1 << 20]).unwrap();
    encoder.finish().unwrap().repeat(40)
});

#[derive(Default)]
pub struct Truth {
    /// The serial of the application's one valid token, and of each user's.
    token: u64,
    user_tokens: HashMap<&'static str, u64>,
    /// How many writes have been carried out.
    version: u64,
    written: HashSet<u64>,
    pub doubled: u64,
    /// The tokens that were refused for each request that is still open, by its id.
    pub refused: HashMap<String, Vec<String>>,
    /// For each path: the last token that was refused for a read, unless one has succeeded since.
    last_refused: HashMap<String, String>,
    /// When a read of each path was last refused with a second token in a row.
    denied: HashMap<String, Instant>,
}

/// `None` for a path that is no list.
pub fn items_in(path: &str) -> Option<u64> {
    match path.split('/').nth(1)? {
        "list" => Some(250),
        "long" => Some(LONG_PAGES * 100 - 50),
        _ => None,
    }
}

fn user_in(text: &str) -> Option<&'static str> {
    USERS.into_iter().find(|user| text.contains(user))
}

impl Truth {
    /// Whether the gateway has evidence that a login would not cure a 401 for a read of `path`.
    pub fn was_denied(&self, path: &str) -> bool {
        self.denied
            .get(path)
            .is_some_and(|at| at.elapsed().as_secs() < 60)
    }

    fn token_of(&self, user: Option<&str>) -> String {
        match user {
            Some(user) => format!("access-{user}-{}", self.user_tokens.get(user).unwrap_or(&0)),
            None => format!("token-{}", self.token),
        }
    }

    fn forget_token(&mut self, asked: &Asked) {
        match user_in(asked.header("authorization")) {
            Some(user) => *self.user_tokens.entry(user).or_default() += 1,
            None => self.token += 1,
        }
    }

    /// Whose valid token the call has.
    fn owner(&mut self, asked: &Asked) -> Option<&'static str> {
        let token = asked.header("authorization");
        let user = user_in(token);
        let is_own_read = user.is_none() && asked.method == "GET";
        if token == format!("Bearer {}", self.token_of(user)) {
            if is_own_read {
                self.last_refused.remove(asked.path());
            }
            return Some(user.unwrap_or(APPLICATION));
        }
        if let Some(tokens) = self.refused.get_mut(asked.header("x-request-id")) {
            tokens.push(token.to_owned());
        }
        if is_own_read {
            let earlier = self.last_refused.insert(asked.path().into(), token.into());
            if earlier.is_some_and(|earlier| earlier != token) {
                self.denied.insert(asked.path().into(), Instant::now());
            }
        }
        None
    }
}

fn honest(truth: &mut Truth, asked: &Asked) -> Vec<Act> {
    if asked.path() == "/oauth/token" {
        let user = user_in(&String::from_utf8_lossy(&asked.body));
        let mut tokens = json!({ "access_token": truth.token_of(user) });
        if let Some(user) = user {
            tokens["refresh_token"] = format!("refresh-{user}").into();
        }
        return reply(JSON, tokens.to_string());
    }
    let Some(owner) = truth.owner(asked) else {
        let whose = user_in(asked.header("authorization")).unwrap_or(APPLICATION);
        return reply("401", json!({ "owner": whose }).to_string());
    };
    if asked.method == "POST" {
        truth.doubled += u64::from(
            !truth
                .written
                .insert(serde_json::from_slice(&asked.body).unwrap()),
        );
        truth.version += 1;
    }
    let item =
        |id| json!({ "id": id, "path": asked.path(), "owner": owner, "version": truth.version });
    let Some(total) = items_in(asked.path()) else {
        return reply(JSON, item(0).to_string());
    };
    let number = |name, default| {
        asked
            .param(name)
            .map_or(default, |text| text.parse::<u64>().unwrap())
    };
    let page = number("page", 1);
    let size = number("per_page", 30);
    let items: Value = ((page - 1) * size..total.min(page * size))
        .map(item)
        .collect();
    reply(
        &format!("{JSON}|X-Total: {total}|X-Per-Page: {size}"),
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
        13..17 => truth.forget_token(asked),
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
        // In place of a 401, a 200 would show the gateway that a dead token is alive.
        46 if bytes.starts_with(b"HTTP/1.1 200") => {
            reply(&format!("{JSON}|X-Bomb: 1|Content-Encoding: gzip"), &*BOMB)
        }
        _ => acts,
    }
}
