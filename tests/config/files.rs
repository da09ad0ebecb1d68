//! A config means the same however it was saved.

use super::{PLAIN, check};

#[tokio::test]
async fn files_as_people_save_them_load_the_same() {
    let text = "# Café\n[upstreams.okta]\npreset = 'okta-asa'\nurl = 'https://a.example'\nbudget.limits = ['2/s', '10000/h']\ncache.ttl = '300s'\n\
                auth = { team = 't', key_id = 'i', key_secret = 's' }\n";
    let (valid, expected) = check(text, &["--print"]).await;
    assert!(
        valid && expected.contains("limits = [\"2/s\", \"10000/h\"]"),
        "{expected}"
    );
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>()
    };
    let marked = format!("\u{feff}{text}");
    let latin1: Vec<u8> = text.chars().map(|c| c as u8).collect();
    let loose = text
        .replace("okta-asa", "Okta-ASA")
        .replace("2/s", "2 req/s")
        .replace("300s", "5 min")
        .replace(".example", ".example/");
    for variant in [
        marked.clone().into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
        text.replace('\n', "\r\n").into_bytes(),
        latin1,
        format!("{text}retries = '${{SG_UNSET:-2}}'\nallow_http = 'False'").into_bytes(),
        loose.replace("10000/h", "10k/h").into_bytes(),
        text.replace("10000/h", "10,000/hour")
            .replace("'s'", "\"s\\n\"")
            .into_bytes(),
    ] {
        assert_eq!(check(variant, &["--print"]).await, (true, expected.clone()));
    }
    let (valid, printed) = check(
        [
            PLAIN.as_bytes(),
            b"auth = { username = 'a', password = 'caf\xe9' }",
        ]
        .concat(),
        &[],
    )
    .await;
    assert!(
        !valid && printed.contains("auth.password: this value is not UTF-8"),
        "{printed}"
    );
}
