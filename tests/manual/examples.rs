//! Runs the manual's examples as they are written, against `sluicegate demo --vendors-only`.
//!
//! The commands that start the stand-ins and the gateway are those at the top of `docs/recipes.md`.
//! To run one page's examples, name the page: `PAGE=lists.md cargo test --test blackbox manual::examples`.

use super::page::{Step, examples, sections};
use super::shell::{follow, stays_on_loopback};
use crate::support::in_project;
use futures_util::StreamExt;

const RECIPES: &str = "docs/recipes.md";
/// It starts and reloads its gateway by itself, so it is followed from top to bottom.
const TUTORIAL: &str = "docs/tutorial.md";
/// The index, and the pages about the project itself.
const WITHOUT_EXAMPLES: [&str; 4] = [
    "README.md",
    "architecture.md",
    "checker.md",
    "performance.md",
];
/// Examples mostly wait for the stand-ins' rate limits, so more of them run than there are cores.
const AT_ONCE: usize = 8;

/// All that a reader does for one example, from an empty folder on.
struct Script {
    title: String,
    steps: Vec<Step>,
}

fn users_pages() -> Vec<String> {
    let mut pages = Vec::new();
    for entry in std::fs::read_dir(in_project("docs")).unwrap() {
        let name = entry.unwrap().file_name().into_string().unwrap();
        if name.ends_with(".md") && !WITHOUT_EXAMPLES.contains(&name.as_str()) {
            pages.push(format!("docs/{name}"));
        }
    }
    pages.sort();
    pages
}

fn scripts(page: &str) -> Vec<Script> {
    let mut own_sections = sections(page);
    if page == TUTORIAL {
        let blocks = own_sections.into_iter().flat_map(|section| section.blocks);
        return vec![Script {
            title: page.to_owned(),
            steps: blocks.flatten().collect(),
        }];
    }
    if page == RECIPES {
        // Its introduction is part of every example, and no example itself.
        own_sections.remove(0);
    }
    let introduction = sections(RECIPES).remove(0);
    let [start_stand_ins, start_gateway] = &introduction.blocks[..] else {
        panic!("{RECIPES} must begin by starting the stand-ins, and then the gateway");
    };
    let mut scripts = Vec::new();
    for example in examples(&own_sections) {
        assert!(
            example.commands.iter().any(Step::shows_output),
            "{} shows no output",
            example.title
        );
        let mut steps = start_stand_ins.clone();
        steps.extend(example.preparation);
        steps.push(Step::Save(example.config));
        steps.extend_from_slice(start_gateway);
        steps.extend(example.commands);
        scripts.push(Script {
            title: example.title,
            steps,
        });
    }
    scripts
}

async fn run(script: Script) -> Result<(), String> {
    let result = follow(&script.steps).await;
    result.map_err(|fault| format!("{}: {fault}", script.title))
}

#[tokio::test]
async fn every_example_prints_what_its_page_shows() {
    let mut pages = users_pages();
    if let Ok(only) = std::env::var("PAGE") {
        pages = vec![format!("docs/{only}")];
    }
    let all: Vec<Script> = pages.iter().flat_map(|page| scripts(page)).collect();
    let mut runs = futures_util::stream::iter(all)
        .map(run)
        .buffer_unordered(AT_ONCE);
    let mut faults = Vec::new();
    while let Some(result) = runs.next().await {
        if let Err(fault) = result {
            faults.push(fault);
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n\n"));
}

#[test]
fn every_page_for_users_has_an_example_that_is_run() {
    for page in users_pages() {
        let mut steps = scripts(&page).into_iter().flat_map(|script| script.steps);
        assert!(
            steps.any(|step| step.shows_output()),
            "{page} needs a `toml` block, and then a `console` block with some output"
        );
    }
}

#[test]
fn every_recipe_is_run() {
    for recipe in sections(RECIPES).into_iter().skip(1) {
        let title = recipe.title.clone();
        let count = examples(&[recipe]).len();
        assert_eq!(count, 1, "{title} needs one config, with commands");
    }
}

#[test]
fn the_index_links_to_every_page() {
    let index = std::fs::read_to_string(in_project("docs/README.md")).unwrap();
    for page in users_pages() {
        let link = format!("]({})", page.trim_start_matches("docs/"));
        assert!(index.contains(&link), "docs/README.md lacks {page}");
    }
}

#[test]
fn an_example_that_could_leave_loopback_is_refused() {
    let configs = [
        "[upstreams.intra]\npreset = '42'",
        "[upstreams.intra]\nurl = '${ANOTHER_URL}'",
        "[upstreams.intra]\nurl = '${FT_URL}'\nauth.token_url = 'https://login.invalid/token'",
    ];
    for config in configs {
        let verdict = stays_on_loopback(&Step::Save(config.to_owned()));
        assert!(verdict.is_err(), "this config was admitted:\n{config}");
    }
    for command in ["curl https://vendor.invalid/", "sluicegate init"] {
        let verdict = stays_on_loopback(&Step::run(command));
        assert!(verdict.is_err(), "`{command}` was admitted");
    }
}

#[tokio::test]
async fn an_example_fails_if_a_command_fails_or_prints_something_else() {
    let fault = follow(&[Step::run("false")]).await.unwrap_err();
    assert!(fault.contains("`false` failed"), "{fault}");

    let wrong = Step::Run {
        command: "echo one".to_owned(),
        shown: vec!["two".to_owned()],
    };
    let fault = follow(&[wrong]).await.unwrap_err();
    assert!(fault.contains("did not print `two`"), "{fault}");
}

#[tokio::test]
async fn the_demo_answers_as_the_readme_shows() {
    let first_screen = sections("README.md").remove(0).blocks.concat();
    assert!(first_screen.iter().any(Step::shows_output));
    let mut steps = vec![
        Step::run(
            "sluicegate demo --listen 127.0.0.1:8080 --admin 127.0.0.1:9180 > gateway.log 2>&1 &",
        ),
        Step::run("until curl -fs http://127.0.0.1:9180/readyz; do sleep 0.1; done"),
    ];
    steps.extend(first_screen);
    if let Err(fault) = follow(&steps).await {
        panic!("{fault}");
    }
}
