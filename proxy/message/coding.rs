//! Undoes the content codings of a reply. The transport has already undone a single gzip.
//!
//! The codings that can be undone are gzip, deflate, br and zstd.

use super::fields;
use bytes::Bytes;
use flate2::read::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};
use http::{HeaderMap, header};
use std::io::Read;

pub const MAX_DECODED: usize = 16 << 20;
const MAX_LAYERS: usize = 3;
/// RFC 9659: a zstd window is at most 8 MiB.
const ZSTD_WINDOW_LOG: u32 = 23;

/// The first byte of brotli with a window of up to 1 GiB, which the decoder would fill before it
/// gives anything. RFC 7932 allows 16 MiB, and no stream that starts like this.
const BROTLI_LARGE_WINDOW: u8 = 0x11;

/// Returns the plain body, and takes the headers that describe the coded one out of `headers`. The error
/// completes "the page …".
pub fn decode(headers: &mut HeaderMap, mut body: Bytes) -> Result<Bytes, String> {
    let codings: Vec<String> = fields::members(headers, header::CONTENT_ENCODING)
        .map(str::to_ascii_lowercase)
        .collect();
    if codings.len() > MAX_LAYERS {
        return Err("is compressed more than three times".into());
    }
    for coding in codings.iter().rev().filter(|coding| *coding != "identity") {
        body = undo(coding, &body)?.into();
        for name in fields::DIGESTS.into_iter().chain(["content-length"]) {
            headers.remove(name);
        }
    }
    headers.remove(header::CONTENT_ENCODING);
    Ok(body)
}

/// RFC 1950: the method is 8, and the first two bytes are a multiple of 31.
fn has_zlib_header(packed: &[u8]) -> bool {
    let [first, second, ..] = *packed else {
        return false;
    };
    first & 0x0f == 8 && u16::from_be_bytes([first, second]) % 31 == 0
}

fn undo(coding: &str, packed: &[u8]) -> Result<Vec<u8>, String> {
    let corrupt = |_| format!("is {coding} that is corrupt or cut short");
    let reader: Box<dyn Read> = match coding {
        "gzip" | "x-gzip" => Box::new(MultiGzDecoder::new(packed)),
        "deflate" if has_zlib_header(packed) => Box::new(ZlibDecoder::new(packed)),
        // Some servers leave the zlib wrapper out.
        "deflate" => Box::new(DeflateDecoder::new(packed)),
        "br" if packed.starts_with(&[BROTLI_LARGE_WINDOW]) => {
            return Err("is br with a larger window than HTTP allows".into());
        }
        "br" => Box::new(brotli_decompressor::Decompressor::new(packed, 4096)),
        "zstd" => {
            let mut decoder = zstd::Decoder::new(packed).map_err(corrupt)?;
            decoder.window_log_max(ZSTD_WINDOW_LOG).map_err(corrupt)?;
            Box::new(decoder)
        }
        _ => {
            return Err(format!(
                "has the `Content-Encoding` {}, which cannot be undone",
                fields::quotable(coding)
            ));
        }
    };
    let mut plain = Vec::new();
    reader
        .take(MAX_DECODED as u64 + 1)
        .read_to_end(&mut plain)
        .map_err(corrupt)?;
    if plain.len() > MAX_DECODED {
        Err("is larger than 16 MiB".into())
    } else {
        Ok(plain)
    }
}
