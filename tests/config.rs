//! `check`, `init` and config errors, as ops read them.

use crate::support::*;

const PLAIN: &str = "[upstreams.up]\nurl = 'https://api.example.com'\n";

async fn check(file: impl AsRef<[u8]>, flags: &[&str]) -> (bool, String) {
    let site = Site::new("");
    site.write("sluicegate.toml", file);
    site.run(&[&["check", "--config", "sluicegate.toml"], flags].concat())
        .await
}

#[tokio::test]
async fn an_error_gives_file_line_key_text_and_a_hint_and_stops_start_up() {
    let site = Site::new("");
    site.write(
        "gw.toml",
        format!("{PLAIN}budget.limits = [\"2/s\", \"5/fortnight\"]\n"),
    );
    let expected = "error: gw.toml:3: upstreams.up.budget.limits.1: `fortnight` is not a unit of time; use ms, s, min, h or d\n    \
                    3 | budget.limits = [\"2/s\", \"5/fortnight\"]\n";
    for command in ["check", "run"] {
        assert_eq!(
            site.run(&[command, "--config", "gw.toml"]).await,
            (false, expected.into())
        );
    }
}

#[tokio::test]
async fn each_mistake_names_its_cause() {
    for (more, said) in [
        (
            "budget.limts = []",
            ":3: upstreams.up.budget.limts: unknown key; did you mean `limits`?",
        ),
        ("[servr]", "did you mean `server`?"),
        ("preset = 'asa'", "could mean `cisco-asa` or `okta-asa`"),
        (
            "preset = '42'\nauth.client_id = 'a'",
            "auth.client_secret: this is missing",
        ),
        (
            "preset = '42'\nauth.clientid = 'a'",
            ":4: upstreams.up.auth.clientid: unknown key; did you mean `client_id`?",
        ),
        ("cache.ttl = 60", "60 needs a unit"),
        ("budget.concurrency = 'two'", "expected a whole number"),
        (
            "budget.limits = ['1.200/h']",
            "could be a fraction or thousands",
        ),
        ("budget.limits = '2/s'", "expected a list"),
        ("lists.paging = 'pages'", "did you mean `page`?"),
        ("lists.items = 'rows'", "say how this API pages"),
        ("tls.pin_sha256 = 'abc'", "64 hex digits"),
        (
            "tls.ca_file = 'none.pem'",
            "upstreams.up.tls.ca_file: cannot read",
        ),
        (
            "[upstreams.b]\nurl = 'http://api.example.com'",
            "allow_http",
        ),
        (
            "[upstreams.b]\nurl = 'api.example.com'",
            "starts with https://",
        ),
        (
            "[upstreams.b]\npreset = 'cisco-asa'",
            ":3: upstreams.b.url: this is missing",
        ),
        (
            "[upstreams.'a/b']\nurl = 'https://a.example'",
            "a name is up to 64",
        ),
        (
            "[callers.a]\nkey = 'k'\nallow = ['GET upp/**']",
            "callers.a.allow.0: there is no upstream `upp`; did you mean `up`?",
        ),
        (
            "[callers.a]\nkey = 'k'\n[callers.b]\nkey = 'k'",
            "`a` has this too",
        ),
        ("[callers.a]\njwt_subject = 's'", "needs a [jwt] table"),
        (
            "[[listeners]]\nlisten = '127.0.0.1:8080'\nupstream = 'up'",
            "`server.listen` has this address too",
        ),
        (
            "[store]\nredis_url = 'redis://127.0.0.1'\nsecret = 'short'",
            "at least 16",
        ),
        ("timeout = “5s”", "typographic quotes"),
    ] {
        let (valid, printed) = check(format!("{PLAIN}{more}"), &[]).await;
        assert!(!valid && printed.contains(said), "{more}\n{printed}");
    }
}

#[tokio::test]
async fn no_error_shows_a_secret() {
    for more in [
        "auth.pasword = 'hunter2'",
        "pw = 'hunter2'",
        "auth.password = \"hunter2",
        "auth.password = hunter2",
        "hunter2",
        "auth = { username = 'a', password = 'hunter2', timeout = 5 }",
        "auth = 'hunter2'",
        "[upstreams.b]\nurl = 'https://b.example/?s=hunter2'",
        "[upstreams.b]\nurl = 'https://a:hunter2@b.example'",
        "[store]\nredis_url = 'redis:/:hunter2@'\nsecret = 'sixteen characters'",
        "[callers]\na = 'hunter2'",
        "timeout = '1 ${file:planted}'",
        "retries = '${file:planted}'",
        "preset = '${file:planted}'",
    ] {
        let site = Site::new(&format!("{PLAIN}{more}"));
        site.write("planted", "hunter2");
        let (valid, printed) = site.run(&["check"]).await;
        assert!(!valid && !printed.contains("hunter"), "{printed}");
    }
}

#[tokio::test]
async fn all_missing_variables_are_listed_at_once() {
    let (valid, printed) = check(
        format!("{PLAIN}auth.username = '${{SG_NO_USER}}'\nauth.password = '${{SG_NO_WORD}}'"),
        &[],
    )
    .await;
    assert!(
        !valid
            && printed.contains("SG_NO_USER is not set")
            && printed.contains("SG_NO_WORD is not set"),
        "{printed}"
    );
}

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

#[tokio::test]
async fn the_printed_config_expands_presets_and_hides_secrets() {
    let (firewall, table) = roomy(Kind::Firewall);
    let (valid, printed) = check(
        format!("{table}headers.X-Api-Key = 'hunter2'\n[callers.a]\nkey = 'hunter2'"),
        &["--print"],
    )
    .await;
    assert!(
        valid
            && [
                "REST API Agent",
                "write_concurrency = 1",
                "/api/monitoring/**",
                "password = \"<hidden>\""
            ]
            .iter()
            .all(|text| printed.contains(text)),
        "{printed}"
    );
    assert!(
        !printed.contains("hunter2")
            && !printed.contains(&firewall.world().secrets[0])
            && seen(&firewall).calls == 0
    );
}

#[tokio::test]
async fn check_binds_nothing_and_runs_beside_the_gateway() {
    let site = Site::new(&format!(
        "listen = '127.0.0.1:{}'\n{PLAIN}",
        redis::free_port()
    ));
    assert!(site.run(&["check"]).await.0 && !site.path("state").exists());
    let _running = site.start().await;
    assert!(site.run(&["check"]).await.0);
}

#[tokio::test]
async fn check_connect_goes_step_by_step_and_names_the_one_that_fails() {
    let (firewall, table) = roomy(Kind::Firewall);
    let steps = async |table: &str| {
        let (passed, printed) = check(table, &["--connect"]).await;
        let steps = printed
            .lines()
            .filter(|line| line.starts_with("  "))
            .map(|line| {
                line.split_whitespace()
                    .take(2)
                    .collect::<Vec<_>>()
                    .join(" ")
            });
        (
            passed,
            steps.collect::<Vec<_>>().join(", "),
            printed.to_lowercase().replace(':', ""),
        )
    };
    let (passed, list, printed) = steps(&table).await;
    assert_eq!(
        (passed, &*list),
        (
            true,
            "name ok, connection ok, certificate ok, login ok, logout ok"
        )
    );
    assert!(printed.contains(firewall.pin.as_ref().unwrap()) && firewall.world().tokens.is_empty());
    let (passed, list, printed) = steps(&table.replace("tls.pin", "# tls.pin")).await;
    assert!(
        !passed
            && list.ends_with("certificate FAILED")
            && printed.contains(firewall.pin.as_ref().unwrap()),
        "{printed}"
    );
    assert!(
        steps(&table.replace("secret-", "wrong-"))
            .await
            .1
            .ends_with("login FAILED")
    );
    assert!(
        steps(&table.replace(&firewall.url, "https://127.0.0.1:1"))
            .await
            .1
            .ends_with("connection FAILED")
    );
}

#[tokio::test]
async fn the_starter_works_with_credentials_for_one_vendor() {
    let site = Site::new("");
    assert!(
        site.run(&["init"])
            .await
            .1
            .contains("exists and was left as it is")
    );
    assert!(site.run(&["init", "--config", "new.toml"]).await.0);
    let mut named = site.command(&["init"]);
    named.env("SLUICEGATE_CONFIG", "named.toml");
    assert!(gateway::output(named).await.0 && site.path("named.toml").exists());
    let with = async |variables: &[(&str, &str)]| {
        let mut command = site.command(&["check", "--config", "new.toml"]);
        command
            .env_clear()
            .env("HOME", site.path(""))
            .envs(variables.iter().copied());
        gateway::output(command).await
    };
    let (valid, printed) = with(&[("FT_CLIENT_ID", "a"), ("FT_CLIENT_SECRET", "b")]).await;
    assert!(
        valid && printed.contains("Upstreams: intra.") && printed.contains("`okta` is left out"),
        "{printed}"
    );
    let (valid, printed) = with(&[("FT_CLIENT_ID", "a")]).await;
    assert!(
        !valid && printed.contains("FT_CLIENT_SECRET is not set"),
        "{printed}"
    );
    let (valid, printed) = with(&[]).await;
    assert!(
        !valid && printed.contains("for firewall, set FW_URL, FW_USERNAME, FW_PASSWORD"),
        "{printed}"
    );
}

#[tokio::test]
async fn likely_slips_get_a_warning() {
    for (more, said) in [
        (
            "deny = ['/up/secret/**']",
            "starts with the upstream's name",
        ),
        ("auth.value = '$API_KEY'", "auth.value is taken as written"),
        (
            "[callers.a]\nkey = 'a key that is long enough'",
            "no `allow` rule",
        ),
        (
            "[callers.a]\nkey = 'abc'\nallow = ['* **']",
            "easy to guess",
        ),
    ] {
        let (valid, printed) = check(format!("{PLAIN}{more}"), &[]).await;
        assert!(
            valid && printed.matches("warning").count() == 1 && printed.contains(said),
            "{printed}"
        );
    }
}
