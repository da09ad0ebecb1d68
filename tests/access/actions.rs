//! What a request does decides which rule it needs, and whether it is cached or sent again.

use crate::support::rails::{self, Rails};
use crate::support::script::reply;
use crate::support::*;

const FORM: &str = "application/x-www-form-urlencoded";
const MULTIPART: &str = "multipart/form-data; boundary=b";
const CALLERS: &str = "[callers.poster]\nkey = 'poster'\nallow = ['GET,POST up/**']\n\
    [callers.reader]\nkey = 'reader'\nallow = ['GET up/**']\n\
    [callers.admin]\nkey = 'admin'\nallow = ['* up/**']\n";
const FIREWALL: &str =
    "preset = 'cisco-asa'\nauth = { type = 'basic', username = 'a', password = 'b' }\n";

fn part(head: &str, value: &str) -> String {
    format!("--b\r\n{head}\r\n\r\n{value}\r\n--b--\r\n")
}

fn named(name: &str, value: &str) -> String {
    part(
        &format!("Content-Disposition: form-data; name={name}"),
        value,
    )
}

#[tokio::test]
async fn every_body_that_rails_takes_for_a_delete_needs_the_rule_for_delete() {
    let rails = Rails::start().await;
    let gateway = Gateway::start(&rails.table(rails::SECRET, CALLERS)).await;
    let post = |kind: &str, body: &str| {
        gateway
            .ask("POST", "/up/v2/things/1")
            .body(kind, body.to_owned())
    };
    for (kind, body) in [
        (FORM, "_method=DELETE".to_owned()),
        (FORM, "[_method]=DELETE".into()),
        (FORM, "_method]=delete".into()),
        (FORM, "a=1& ]]%5B_method]]=DELETE".into()),
        (FORM, "_method=DELETE\0".into()),
        ("", "[_method]=DELETE".into()),
        ("multipart/form-data", "_method=DELETE".into()),
        ("Multipart/Mixed; boundary=", "[_method]=DELETE".into()),
        (MULTIPART, named("\"[_method]\"", "DELETE")),
        (MULTIPART, named("_method", "delete")),
        (MULTIPART, named("_method/x", "DELETE")),
        (MULTIPART, named("_method\\x", "DELETE")),
        (MULTIPART, named("_method(", "DELETE")),
        (MULTIPART, named("\"_\\method\"", "DELETE")),
        (MULTIPART, part("content-id:[_method", "DELETE")),
        (
            "multipart/related; boundary=b",
            part("Content-ID: _method", "DELETE"),
        ),
    ] {
        let allowed = post(kind, &body).key("admin").await;
        assert_eq!(
            allowed.is(200).json()["routed_as"],
            "DELETE",
            "{kind} {body:?}"
        );
        let refused = post(kind, &body).key("poster").await;
        assert_eq!(refused.status, 403, "{kind} {body:?}");
    }
    for (kind, body) in [
        (
            FORM,
            "payment_method=DELETE&user[_method]=DELETE&note=_method".to_owned(),
        ),
        (MULTIPART, named("\"user[_method]\"", "DELETE")),
        (
            MULTIPART,
            named("\"code\"", "form = { \"_method\" => 1 }\r\n\r\nDELETE"),
        ),
        (
            "application/json",
            r#"{"link":"?a&_method=DELETE&b","user":{"_method":"DELETE"}}"#.into(),
        ),
        ("text/plain", "_method=DELETE".into()),
    ] {
        let got = post(kind, &body).key("poster").await;
        assert_eq!(got.is(200).json()["routed_as"], "POST", "{kind} {body:?}");
    }
}

#[tokio::test]
async fn other_frameworks_readings_of_method_count_too() {
    let (script, gateway) = Script::behind(CALLERS, |_, _| reply("200", "")).await;
    let post = || gateway.ask("POST", "/up/a").key("poster");
    for (ask, cause) in [
        (gateway.up("/a?_method=DELETE").key("reader"), "as DELETE"),
        (post().body(FORM, ".method=DELETE"), "as DELETE"),
        (
            post().body("application/json", r#"{"\u005fmethod":"delete"}"#),
            "as DELETE",
        ),
        (
            post()
                .body(FORM, "packed")
                .header("content-encoding", "gzip"),
            "a rule for `*`",
        ),
    ] {
        ask.await.is_problem(403, "not_allowed", cause);
    }
    let labelled = format!("headers.Content-Type = '{FORM}'\n{CALLERS}");
    gateway.reconfigure(&script.table(&labelled)).await;
    post().body("text/plain", "_method=DELETE").await.is(403);
    assert_eq!(script.count(), 0);
    gateway.up("/a?_method=cash").key("reader").await.is(200);
}

#[tokio::test]
async fn a_rule_for_get_never_runs_a_command() {
    let table = format!("{FIREWALL}routes = [{{ path = '/**', cache.ttl = '1h' }}]\n{CALLERS}");
    let (script, gateway) = Script::behind(&table, |_, _| reply("200", "{}")).await;
    for path in [
        "/admin/exec/hostname+changed",
        "/gadmin/exec/hostname+changed",
        "/branch/exec/hostname+changed",
        "/admin/branch/exec/hostname+changed",
        "/branch/admin/exec/hostname+changed",
        "/exec/hostname+changed",
        "//Admin/%65xec;a/hostname+changed",
        "/admin%2Fexec%2Fhostname+changed",
    ] {
        for method in ["GET", "HEAD"] {
            let got = gateway
                .ask(method, &format!("/up{path}"))
                .key("reader")
                .await;
            assert_eq!(got.status, 403, "{method} {path}");
        }
    }
    assert_eq!(script.count(), 0);
    gateway
        .up(&format!("{OBJECTS}/exec"))
        .key("reader")
        .await
        .is(200);
}

#[tokio::test]
async fn a_command_is_sent_as_often_as_it_is_asked_for_and_outdates_the_device() {
    let play = |asked: &Asked, _| {
        reply(
            if asked.path().ends_with("fails") {
                "500"
            } else {
                "200"
            },
            "{}",
        )
    };
    let (script, gateway) = Script::behind(FIREWALL, play).await;
    let object = format!("{OBJECTS}/host-1");
    gateway.up(&object).await.is(200);
    for _ in 0..2 {
        assert_eq!(
            gateway.up("/admin/exec/clear+xlate").await.is(200).calls(),
            1
        );
    }
    assert_eq!(gateway.up("/admin/exec/fails").await.is(500).calls(), 1);
    assert_eq!(
        gateway.up(&object).await.calls(),
        1,
        "the command outdated nothing"
    );
    assert_eq!(script.count(), 5);
}

#[tokio::test]
async fn replies_with_keys_are_never_cached_and_a_keep_of_one_is_a_warning() {
    let table = format!(
        "{FIREWALL}routes = [{{ path = '/**', cache.ttl = '1h' }}]\n\
         keep = [{{ path = '/api/devicesetup/ntp/servers', every = '1m' }}]"
    );
    let (script, gateway) = Script::behind(&table, |_, _| reply("200", "{}")).await;
    gateway.until_logged("is not kept").await;
    for path in [
        "/api/devicesetup/ntp/servers",
        "/api/devicesetup/ntp/servers/192.0.2.1",
        "/api/failover/setup",
        "/admin/config",
    ] {
        for _ in 0..2 {
            assert_eq!(gateway.up(path).await.is(200).calls(), 1, "{path}");
        }
    }
    assert_eq!(script.count(), 8);
}

#[tokio::test]
async fn a_named_segment_in_a_pattern_stands_for_any() {
    let table = "deny = ['/users/:id/points', '/teams/{team_id}/points']\n\
        [callers.app]\nkey = 'app'\nallow = ['* up/users/:id/**', '* up/teams/{id}/**']";
    let (_script, gateway) = Script::behind(table, |_, _| reply("200", "")).await;
    for owner in ["users", "teams"] {
        let delete = |last| {
            gateway
                .ask("DELETE", &format!("/up/{owner}/7/{last}"))
                .key("app")
        };
        delete("points")
            .await
            .is_problem(403, "not_allowed", "`deny`");
        delete("titles").await.is(200);
    }
}
