//! Runs `docs/recipes.md` and the README's first request as they are written.
//!
//! A recipe is a `##` section with one `toml` block and any `console` blocks. Each of its upstreams
//! names a preset, and is pointed at that vendor's stand-in. Commands that stand before the config are
//! run before the gateway starts.

use crate::support::gateway::output;
use crate::support::tinyproxy::Tinyproxy;
use crate::support::*;
use std::process::Command;

/// What a user's browser brings back from signing in.
const CODE: &str = "5f0c1e";
const USER_TOKEN: &str = "the-token-of-user7";
/// Printed between two commands.
const DIVIDER: &str = "<next command>";

/// A command, and the lines that the page shows of its output.
struct Step {
    command: String,
    shown: Vec<String>,
}

fn blocks<'a>(markdown: &'a str, language: &str) -> Vec<&'a str> {
    let fenced = markdown.split("```").skip(1).step_by(2);
    fenced
        .filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n'))
        .collect()
}

fn steps(markdown: &str) -> Vec<Step> {
    let text = blocks(markdown, "console").concat().replace("\\\n", "");
    let mut steps: Vec<Step> = Vec::new();
    for line in text.lines().filter(|line| !line.is_empty()) {
        match line.strip_prefix("$ ") {
            Some(command) => steps.push(Step {
                command: command.to_owned(),
                shown: Vec::new(),
            }),
            None => steps.last_mut().unwrap().shown.push(line.to_owned()),
        }
    }
    steps
}

/// `…` in `shown` stands for any text.
fn fits(line: &str, shown: &str) -> bool {
    let Some((start, more)) = shown.split_once('…') else {
        return line == shown;
    };
    let Some(rest) = line.strip_prefix(start) else {
        return false;
    };
    (0..=rest.len())
        .filter_map(|at| rest.get(at..))
        .any(|rest| fits(rest, more))
}

async fn follow(markdown: &str, gateway: &Gateway, variables: &[(String, String)]) {
    // The main listener, the admin listener and a `[[listeners]]` table, as the page has them.
    let written = ["127.0.0.1:8080", "127.0.0.1:9180", "127.0.0.1:443"];
    let mut markdown = markdown.to_owned();
    for (written, real) in written.iter().zip(&gateway.ports) {
        // The mark keeps a real port such as 44301 from being taken for a written one.
        markdown = markdown.replace(written, &real.replace(':', "<port>"));
    }
    run_commands(&markdown.replace("<port>", ":"), &gateway.site, variables).await;
}

/// Runs the commands in one shell. Each must succeed, and print the lines that are shown for it.
async fn run_commands(markdown: &str, site: &Site, variables: &[(String, String)]) {
    let steps = steps(markdown);
    assert!(
        steps.iter().any(|step| !step.shown.is_empty()),
        "nothing is shown in {markdown}"
    );
    let script: Vec<String> = steps
        .iter()
        .map(|step| format!("{}\necho '{DIVIDER}'\n", step.command))
        .collect();
    let script = script.concat();
    let mut shell = Command::new("timeout");
    shell
        .args([
            &PATIENCE.as_secs().to_string(),
            "sh",
            "-ec",
            &format!("exec 2>&1\n{script}"),
        ])
        .current_dir(site.path("."));
    shell.env("no_proxy", "*").envs(variables.iter().cloned());
    let (worked, printed) = output(shell).await;
    assert!(worked, "{script}\n{printed}");
    for (step, printed) in steps.iter().zip(printed.split(DIVIDER)) {
        for shown in &step.shown {
            let is_there = printed.lines().any(|line| fits(line, shown));
            assert!(
                is_there,
                "`{}` did not print `{shown}`:\n{printed:.2000}",
                step.command
            );
        }
    }
}

/// A value for each `${NAME}` of `config`, and the code.
fn variables(config: &str) -> Vec<(String, String)> {
    let names = config
        .split("${")
        .skip(1)
        .map(|rest| rest.split_once('}').unwrap().0);
    let values = names.map(|name| {
        (
            name.to_owned(),
            format!("a-value-that-is-long-enough-for-{name}"),
        )
    });
    values
        .chain([("CODE".to_owned(), CODE.to_owned())])
        .collect()
}

/// Adds one user to 42's stand-in, who has just signed in.
fn sign_in(world: &mut World, asked: &Asked) -> Option<Answer> {
    if asked.path() == "/v2/me" && asked.header("authorization") == format!("Bearer {USER_TOKEN}") {
        return answer(200, r#"{"id":7,"login":"user7"}"#);
    }
    let has = |name: &str, value: &str| {
        form_urlencoded::parse(&asked.body).any(|field| field == (name.into(), value.into()))
    };
    let is_the_application =
        has("client_id", sandbox::world::ACCOUNT) && has("client_secret", &world.secrets[0]);
    let is_the_grant = has("grant_type", "authorization_code") && has("code", CODE);
    let tokens = json!({ "access_token": USER_TOKEN, "token_type": "bearer", "expires_in": 7200, "refresh_token": "the-next-one" });
    answer(200, &tokens.to_string())
        .filter(|_| asked.path() == "/oauth/token" && is_the_application && is_the_grant)
}

fn stand_in(preset: &str) -> Vendor {
    match preset {
        "42" => {
            let intra = vendor(Kind::Intra);
            let users = (1..=900).rev().map(sandbox::member);
            intra
                .world()
                .lists
                .insert("/v2/campus/1/users".into(), users.collect());
            hook(&intra, sign_in);
            intra
        }
        "okta-asa" => vendor(Kind::Okta),
        "cisco-asa" => vendor(Kind::Firewall),
        _ => panic!("{preset} has no stand-in"),
    }
}

fn overlay(table: &mut toml::Table, top: toml::Table) {
    for (key, value) in top {
        match (table.get_mut(&key), value) {
            (Some(toml::Value::Table(table)), toml::Value::Table(top)) => overlay(table, top),
            (_, value) => drop(table.insert(key, value)),
        }
    }
}

async fn run(recipe: &str) {
    let [written] = blocks(recipe, "toml")[..] else {
        panic!("this needs one config: {recipe}")
    };
    let mut config: toml::Table = written.parse().unwrap();
    let mut vendors = Vec::new();
    for (_, upstream) in config["upstreams"].as_table_mut().unwrap() {
        let vendor = stand_in(upstream["preset"].as_str().unwrap());
        overlay(
            upstream.as_table_mut().unwrap(),
            vendor.upstream_table().parse().unwrap(),
        );
        vendors.push(vendor);
    }
    let server = "server = { listen = '127.0.0.1:0', admin = '127.0.0.1:0', state_dir = 'state' }";
    overlay(&mut config, server.parse().unwrap());
    let listeners = config
        .get_mut("listeners")
        .and_then(toml::Value::as_array_mut);
    for listener in listeners.into_iter().flatten() {
        listener["listen"] = "127.0.0.1:0".into();
    }
    let site = Site::new("");
    site.write("sluicegate.toml", config.to_string());
    let mut variables = variables(written);
    // A caller's own account must be one that the stand-in knows.
    for (name, value) in &mut variables {
        if name.ends_with("_CLIENT_ID") {
            *value = sandbox::world::ACCOUNT.to_owned();
        } else if name.ends_with("_CLIENT_SECRET") {
            *value = vendors[0].world().secrets[0].clone();
        }
    }
    let (before, after) = recipe.split_at(recipe.find("```toml").unwrap());
    if !steps(before).is_empty() {
        run_commands(before, &site, &variables).await;
    }
    let proxy = Tinyproxy::start("").await;
    let proxy_variable = variables.iter_mut().find(|(name, _)| name == "HTTPS_PROXY");
    let is_proxied = proxy_variable
        .map(|(_, value)| *value = proxy.url())
        .is_some();
    let mut command = site.command(&["run"]);
    command.envs(variables.iter().cloned());
    follow(after, &site.launch(command).await, &variables).await;
    assert_eq!(proxy.tunnels_to(&vendors[0].url) > 0, is_proxied);
}

#[tokio::test]
async fn every_recipe_gives_what_it_shows() {
    let page = std::fs::read_to_string(in_project("docs/recipes.md")).unwrap();
    let recipes: Vec<&str> = page.split("\n## ").skip(1).collect();
    assert!(recipes.len() >= 8);
    futures_util::future::join_all(recipes.into_iter().map(run)).await;
}

#[tokio::test]
async fn the_demo_answers_as_the_readme_shows() {
    let site = Site::new("");
    let mut command = site.command(&["demo", "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0"]);
    command.stdout(std::process::Stdio::null());
    let demo = site.launch(command).await;
    let readme = std::fs::read_to_string(in_project("README.md")).unwrap();
    follow(readme.split("\n## ").next().unwrap(), &demo, &[]).await;
    demo.stop().await;
}
