//! What must hold of the code that reads bytes which are no text: packed pages, sealed tokens and stored lists.

use super::preset;
use crate::callers::users::seals::{SealedContent, Seals, TokenUse};
use crate::clock::Moment;
use crate::config::Lists;
use crate::lists::version::Version;
use crate::lists::walk::journal::Journal;
use crate::lists::walk::resume::Resumption;
use crate::lists::{ItemIndex, MAX_PAGE_BYTES, stored};
use crate::message::{Call, Memory, Purpose, coding};

use crate::store::{Archive, SealKey, StoreError, StoredClock, disk_archive};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use bytes::Bytes;
use flate2::Compression;
use flate2::read::{DeflateEncoder, GzEncoder, ZlibEncoder};
use http::{HeaderMap, HeaderValue, Method, header};
use parking_lot::Mutex;
use std::collections::VecDeque;
use std::io::Read;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

type Decoder = (fn(&[u8]), fn() -> Vec<Vec<u8>>);

/// Each with inputs to start from.
pub const DECODERS: [Decoder; 6] = [
    (packed_pages, || {
        let packed = packings(PAGE).map(|(_, packed)| packed);
        let bomb = zstd::bulk::compress(&vec![0; MAX_PAGE_BYTES + 1], 1).unwrap();
        [&packed[..], &[BROTLI.to_vec(), bomb]].concat()
    }),
    (cut_pages, || vec![PAGE.to_vec()]),
    (sealed_tokens, || {
        vec![b"\x00\x00token".to_vec(), b"\x09\x01sgu1_AQ".to_vec()]
    }),
    (list_files, || vec![KEPT_LIST.to_vec()]),
    (kept_lists, || vec![values_of(&[KEPT_LABEL, KEPT_LIST])]),
    (journals, || vec![values_of(&JOURNAL)]),
];

const PAGE: &[u8] = br#"[{"id":1,"login":"user1"},{"id":2,"login":"user2"}]"#;
/// `[1,2]`, in one block that is not compressed.
const BROTLI: &[u8] = b"\x0b\x02\x80[1,2]\x03";
/// Stands between the values in an input. It is never part of JSON.
const SEPARATOR: u8 = 0xff;

macro_rules! pinned {
    ($name:literal) => {
        include_bytes!(concat!("../../tests/stored/lists-1/state/lists/", $name))
    };
}

const KEPT_LIST: &[u8] = pinned!("b7ffc5848febfb1dcb0820b2b2bd0750");
const KEPT_LABEL: &[u8] = pinned!("3b634eb44cf6cf0a10bc464e65f2aa9b");
const JOURNAL: [&[u8]; 2] = [
    pinned!("ff2bffc7a5ac80dd8164b8a44e4e62d5"),
    pinned!("4a92cfb2501d4dca9e9261620c81dcef"),
];

fn packings(plain: &[u8]) -> [(&'static str, Vec<u8>); 4] {
    fn all(mut encoder: impl Read) -> Vec<u8> {
        let mut packed = Vec::new();
        encoder.read_to_end(&mut packed).unwrap();
        packed
    }
    let level = Compression::fast();
    [
        ("gzip", all(GzEncoder::new(plain, level))),
        ("deflate", all(ZlibEncoder::new(plain, level))),
        ("deflate", all(DeflateEncoder::new(plain, level))),
        ("zstd", zstd::bulk::compress(plain, 1).unwrap()),
    ]
}

fn unpacked(coding: &'static str, packed: &[u8]) -> Option<Bytes> {
    let mut headers =
        HeaderMap::from_iter([(header::CONTENT_ENCODING, HeaderValue::from_static(coding))]);
    coding::decode(&mut headers, Bytes::copy_from_slice(packed)).ok()
}

/// Whatever coding it claims to have, a page is refused or unpacks to no more than a page may hold.
fn packed_pages(bytes: &[u8]) {
    for coding in ["gzip", "deflate", "br", "zstd", "br, deflate"] {
        assert!(unpacked(coding, bytes).is_none_or(|plain| plain.len() <= MAX_PAGE_BYTES));
    }
}

/// A packed page unpacks to what it was, and one that is cut short never passes for a shorter page.
fn cut_pages(plain: &[u8]) {
    for (coding, packed) in packings(plain) {
        assert_eq!(unpacked(coding, &packed).as_deref(), Some(plain));
        for kept in [packed.len() / 2, packed.len() - 1] {
            let cut = unpacked(coding, &packed[..kept]);
            assert!(
                cut.is_none_or(|cut| cut == plain),
                "{coding}, cut at {kept}"
            );
        }
    }
}

/// The first two bytes say where to damage a sealed token, and how. The rest is the vendor's token.
/// Only the undamaged one opens, and only for the use that it was sealed for.
fn sealed_tokens(bytes: &[u8]) {
    let keys = [SealKey::of("secret")];
    let seals = Seals::new("audience", &keys, &keys);
    let [at, flips, token @ ..] = bytes else {
        return;
    };
    let token = String::from_utf8_lossy(token);
    let open = |purpose, text: &str| seals.open(purpose, text).map(|content| content.token);
    let damaged = |sealed: &str| {
        let (prefix, text) = sealed.split_once('_').unwrap();
        let mut sealed = BASE64_URL_SAFE_NO_PAD.decode(text).unwrap();
        let at = usize::from(*at) % sealed.len();
        sealed[at] ^= flips;
        format!("{prefix}_{}", BASE64_URL_SAFE_NO_PAD.encode(sealed))
    };
    let content = SealedContent {
        token: token.to_string(),
        ..SealedContent::default()
    };
    for (purpose, other) in [
        (TokenUse::Access, TokenUse::Refresh),
        (TokenUse::Refresh, TokenUse::Access),
    ] {
        let sealed = seals.seal(purpose, &content).unwrap();
        assert_eq!(
            open(purpose, &damaged(&sealed)).as_deref(),
            (*flips == 0).then_some(&*token)
        );
        assert_eq!(open(other, &sealed), None);
        assert_eq!(open(purpose, &token), None);
        assert_eq!(open(purpose, &format!("sgu2_{token}")), None);
    }
}

/// A file that was changed gives the value that was stored, or none.
fn list_files(file: &[u8]) {
    if let Some(value) = disk_archive::value_in(&Bytes::copy_from_slice(file)) {
        assert!(value == values_of(&[KEPT_LIST]));
    }
}

/// The values that `files` hold, as one input.
fn values_of(files: &[&'static [u8]]) -> Vec<u8> {
    let values = files
        .iter()
        .map(|file| disk_archive::value_in(&Bytes::from_static(file)).unwrap());
    values.collect::<Vec<_>>().join(&SEPARATOR)
}

/// Gives an input's values one after another, whatever key is asked for.
struct Playback(Mutex<VecDeque<Bytes>>);

impl Playback {
    fn of(input: &[u8]) -> Playback {
        let values = input.split(|byte| *byte == SEPARATOR);
        Playback(Mutex::new(values.map(Bytes::copy_from_slice).collect()))
    }
}

#[async_trait::async_trait]
impl Archive for Playback {
    async fn get(&self, _: &str) -> Option<Bytes> {
        self.0.lock().pop_front()
    }

    async fn put(&self, _: &str, _: Vec<Bytes>, _: Duration) -> Result<(), StoreError> {
        Ok(())
    }

    async fn remove(&self, _: &str) {}

    async fn clock(&self) -> Option<StoredClock> {
        Some(StoredClock::ahead_by(0))
    }

    fn takes_cached(&self, _: usize) -> bool {
        true
    }
}

fn block_on<F: Future>(work: F) -> F::Output {
    static RUNTIME: LazyLock<tokio::runtime::Runtime> = LazyLock::new(|| {
        tokio::runtime::Builder::new_current_thread()
            .build()
            .unwrap()
    });
    RUNTIME.block_on(work)
}

fn kept_list(values: &[u8]) -> Option<Version> {
    block_on(stored::load_kept(&Playback::of(values), "key", None))
}

/// Whatever loads as a kept list can be served, with the very bytes that were stored.
fn kept_lists(values: &[u8]) {
    let Some(version) = kept_list(values) else {
        return;
    };
    let response = version.entry.response(&HeaderMap::new(), false);
    let body = response.body.bytes().unwrap();
    let stored = values.split(|byte| *byte == SEPARATOR).nth(1).unwrap();
    assert_eq!(
        &body[..],
        &stored[memchr::memchr(b'\n', stored).unwrap() + 1..]
    );
    ItemIndex::of(body, version.list.items_at.as_deref().unwrap_or_default());
}

/// How many items the restored walk has, and which target it wants next.
fn restored(values: &[u8]) -> Option<(u64, Option<String>)> {
    static LISTS: LazyLock<Arc<Lists>> = LazyLock::new(|| {
        let paging =
            "paging = 'offset', position_param = 'offset', size_param = 'limit', page_size = 3";
        Arc::new(
            preset(&format!(
                "lists = {{ {paging}, id_field = 'id', total_header = 'X-Total' }}"
            ))
            .lists,
        )
    });
    let resumption = Resumption {
        key: "key".into(),
        generation: 0,
        is_valid: &|_| true,
        not_before: Moment(0),
        life: Duration::MAX,
        lost_lease: &false.into(),
    };
    let journal = Journal::new(Arc::new(Playback::of(values)), &resumption);
    let call = Call::new(Method::GET, "/half", Purpose::Request);
    let walk = block_on(journal.restore(&LISTS, &Memory::new(1 << 30), &call, &resumption))?.walk;
    Some((walk.count(), walk.wanted(0).pop()))
}

/// Whatever is restored from a journal is a walk that goes on, and within its own list.
fn journals(values: &[u8]) {
    if let Some((_, next)) = restored(values) {
        assert!(next.unwrap().starts_with("/half?"));
    }
}

/// Otherwise the fuzzer would only ever try what is refused at once.
#[test]
fn the_inputs_to_start_from_are_accepted() {
    assert_eq!(unpacked("br", BROTLI).unwrap(), "[1,2]");
    assert_eq!(
        kept_list(&values_of(&[KEPT_LABEL, KEPT_LIST]))
            .unwrap()
            .kept_facts()
            .unwrap()
            .items,
        7
    );
    assert_eq!(
        restored(&values_of(&JOURNAL)),
        Some((5, Some("/half?offset=4&limit=3".into())))
    );
}

#[test]
fn seeded_mutations_break_no_decoder() {
    let mut random = fastrand::Rng::with_seed(1);
    for (decoder, inputs) in DECODERS {
        let inputs = inputs();
        inputs.iter().for_each(|input| decoder(input));
        for _ in 0..200 {
            let mut input = random.choice(&inputs).unwrap().clone();
            let at = random.usize(..input.len());
            input[at] ^= 1 << random.u8(..8);
            decoder(&input);
        }
    }
}
