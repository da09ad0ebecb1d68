//! Callers that are known by a JWT.

use crate::support::script::reply;
use crate::support::*;
use base64::prelude::*;
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use parking_lot::Mutex;
use std::sync::Arc;

const SECRET: &str = "a shared secret of more than thirty-two bytes";
const SUBJECT: &str = "system:serviceaccount:reports:default";

fn claims(changes: Value) -> Value {
    let now = jsonwebtoken::get_current_timestamp();
    let mut claims = json!({ "iss": "https://issuer.example", "aud": ["sluicegate", "other"], "sub": SUBJECT, "exp": now + 600 });
    claims
        .as_object_mut()
        .unwrap()
        .extend(changes.as_object().unwrap().clone());
    claims
        .as_object_mut()
        .unwrap()
        .retain(|_, value| !value.is_null());
    claims
}

fn sign(algorithm: Algorithm, id: &str, key: &EncodingKey, claims: &Value) -> String {
    let mut header = Header::new(algorithm);
    header.kid = Some(id.to_owned());
    jsonwebtoken::encode(&header, claims, key).unwrap()
}

async fn site(keys: &str) -> (Script, Site) {
    let script = Script::start(|_, _| reply("200", "")).await;
    let caller = format!("[callers.reports]\njwt_subject = '{SUBJECT}'\nallow = ['GET up/**']");
    let site = Site::new(&script.table(&format!(
        "{caller}\n[jwt]\nissuer = 'https://issuer.example'\naudience = 'sluicegate'\n{keys}"
    )));
    (script, site)
}

fn elliptic(id: &str) -> (rcgen::KeyPair, String, Value) {
    let pair = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
    let token = sign(
        Algorithm::ES256,
        id,
        &EncodingKey::from_ec_pem(pair.serialize_pem().as_bytes()).unwrap(),
        &claims(json!({})),
    );
    let [x, y] =
        [1, 33].map(|at| BASE64_URL_SAFE_NO_PAD.encode(&pair.public_key_raw()[at..at + 32]));
    (
        pair,
        token,
        json!({ "kty": "EC", "crv": "P-256", "use": "sig", "alg": "ES256", "kid": id, "x": x, "y": y }),
    )
}

#[tokio::test]
async fn issuer_audience_expiry_subject_and_algorithm_are_enforced() {
    let (script, site) = site(&format!("secret = '{SECRET}'\nalgorithms = ['HS256']")).await;
    let gateway = site.start().await;
    let key = EncodingKey::from_secret(SECRET.as_bytes()).unwrap();
    let with = |changes| sign(Algorithm::HS256, "k", &key, &claims(changes));
    let unsigned = [json!({ "alg": "none" }), claims(json!({}))]
        .map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string()))
        .join(".")
        + ".";
    for (token, cause) in [
        (
            with(json!({ "iss": "https://other.example" })),
            "another issuer",
        ),
        (with(json!({ "aud": "other" })), "another audience"),
        (with(json!({ "exp": 1 })), "has expired"),
        (with(json!({ "nbf": 99_999_999_999_u64 })), "not valid yet"),
        (with(json!({ "exp": null })), "lacks"),
        (with(json!({ "aud": null })), "lacks"),
        (
            with(json!({ "sub": "somebody" })),
            "no caller has its subject",
        ),
        (
            sign(
                Algorithm::HS256,
                "k",
                &EncodingKey::from_secret(&[7; 32]).unwrap(),
                &claims(json!({})),
            ),
            "signature",
        ),
        (elliptic("k").1, "does not list"),
        (unsigned, "supported algorithm"),
    ] {
        gateway
            .up("/a")
            .key(&token)
            .await
            .is_problem(401, "unauthenticated", cause);
    }
    gateway.up("/a").key(&with(json!({}))).await.is(200);
    assert_eq!(script.count(), 1);
    assert_eq!(script.asked()[0].header("authorization"), "");
}

#[tokio::test]
async fn a_token_that_was_accepted_still_expires() {
    let (_script, site) = site(&format!("secret = '{SECRET}'")).await;
    let gateway = site.start().await;
    let key = EncodingKey::from_secret(SECRET.as_bytes()).unwrap();
    let token = sign(
        Algorithm::HS256,
        "k",
        &key,
        &claims(json!({ "exp": jsonwebtoken::get_current_timestamp() + 1 })),
    );
    gateway.up("/a").key(&token).await.is(200);
    until("it has expired", async || {
        gateway.up("/a").key(&token).await.status == 401
    })
    .await;
}

#[tokio::test]
async fn a_public_key_cannot_be_used_as_a_shared_secret() {
    let (_script, site) = site("public_key_file = 'issuer.pem'").await;
    let (pair, token, _) = elliptic("k");
    site.write("issuer.pem", pair.public_key_pem());
    let gateway = site.start().await;
    gateway.up("/a").key(&token).await.is(200);
    let forged = EncodingKey::from_secret(pair.public_key_pem().as_bytes())
        .map(|key| sign(Algorithm::HS256, "k", &key, &claims(json!({}))));
    gateway.up("/a").key(&forged.unwrap()).await.is(401);
}

#[tokio::test]
async fn a_key_set_is_fetched_again_for_a_new_key_but_not_for_every_stranger() {
    let (_, first, first_key) = elliptic("first");
    let (_, second, second_key) = elliptic("second");
    let published = Arc::new(Mutex::new(
        json!({ "keys": [{ "kty": "unheard-of" }, first_key] }),
    ));
    let keys = published.clone();
    let issuer = Script::start(move |_, _| reply("200", keys.lock().to_string())).await;
    let settings = |interval| {
        format!(
            "jwks_url = '{}/keys'\njwks_token = 'reader'\njwks_min_interval = '{interval}'",
            issuer.url
        )
    };

    let (_script, patient) = site(&settings("1h")).await;
    let gateway = patient.start().await;
    assert!(
        together(vec![gateway.up("/a").key(&first); 10])
            .await
            .iter()
            .all(|got| got.status == 200)
    );
    assert!(
        together((0..20).map(|n| gateway.up("/a").key(&elliptic(&n.to_string()).1)))
            .await
            .iter()
            .all(|got| got.status == 401)
    );
    assert_eq!(issuer.count(), 1);
    assert_eq!(issuer.asked()[0].header("authorization"), "Bearer reader");

    let (_script, eager) = site(&settings("100ms")).await;
    let gateway = eager.start().await;
    gateway.up("/a").key(&second).await.is(401);
    *published.lock() = json!({ "keys": [second_key] });
    until("the new key is known", async || {
        gateway.up("/a").key(&second).await.status == 200
    })
    .await;
    gateway.up("/a").key(&first).await.is(401);
}

#[tokio::test]
async fn an_rsa_token_as_kubernetes_signs_them() {
    let folder = Site::new("");
    let mut shell = std::process::Command::new("sh");
    shell
        .args([
            "-ec",
            "openssl genrsa -out sa.key 2048 2>/dev/null; openssl rsa -in sa.key -noout -modulus",
        ])
        .current_dir(folder.path(""));
    let modulus = hex::decode(
        gateway::output(shell)
            .await
            .1
            .trim()
            .trim_start_matches("Modulus="),
    )
    .unwrap();
    let key = json!({ "use": "sig", "kty": "RSA", "kid": "sa", "alg": "RS256", "n": BASE64_URL_SAFE_NO_PAD.encode(modulus), "e": "AQAB" });
    let issuer =
        Script::start(move |_, _| reply("200", json!({ "keys": [key] }).to_string())).await;
    let (_script, site) = site(&format!("jwks_url = '{}/openid/v1/jwks'", issuer.url)).await;
    let private =
        EncodingKey::from_rsa_pem(&std::fs::read(folder.path("sa.key")).unwrap()).unwrap();
    let token = sign(
        Algorithm::RS256,
        "sa",
        &private,
        &claims(json!({ "nbf": 1, "kubernetes.io": { "namespace": "reports" } })),
    );
    site.start().await.up("/a").key(&token).await.is(200);
}

#[tokio::test]
async fn while_the_key_set_cannot_be_fetched_callers_get_503_and_check_fails() {
    let (_, token, key) = elliptic("first");
    let is_up = Arc::new(Mutex::new(false));
    let shared = is_up.clone();
    let issuer = Script::start(move |_, _| {
        let status = if *shared.lock() { "200" } else { "500" };
        reply(status, json!({ "keys": [key] }).to_string())
    })
    .await;
    let settings = format!(
        "jwks_url = '{}/keys'\njwks_min_interval = '100ms'",
        issuer.url
    );
    let (_script, site) = site(&settings).await;
    let (passed, said) = site.run(&["check", "--connect"]).await;
    assert!(!passed, "{said}");
    assert!(said.contains("failed for jwt.jwks_url"), "{said}");
    let gateway = site.start().await;
    let got = gateway.up("/a").key(&token).await;
    got.is_problem(503, "keys_unavailable", "`jwt.jwks_url`");
    assert_eq!(got.header("retry-after"), "1");

    *is_up.lock() = true;
    until("the keys are known", async || {
        gateway.up("/a").key(&token).await.status == 200
    })
    .await;
    let (passed, said) = site.run(&["check", "--connect"]).await;
    assert!(passed, "{said}");
    assert!(said.contains("keys: 1"), "{said}");
}
