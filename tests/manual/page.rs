//! Reads the examples out of a page of the manual.
//!
//! A `toml` block is a config. A `console` block has commands, each after `$ `, and some lines of
//! their output. An *example* is a config with the commands that follow it, up to the next
//! example. Commands that stand before a config under the same heading prepare for that config.

use crate::support::in_project;

/// One thing that the reader of a page does.
#[derive(Clone)]
pub enum Step {
    /// Saves a config as `sluicegate.toml`.
    Save(String),
    /// Runs a command, which must succeed and print each of the lines that are shown.
    Run { command: String, shown: Vec<String> },
}

/// A heading and all that stands under it, up to the next heading of any level.
pub struct Section {
    pub title: String,
    /// The steps of each `toml` and `console` block.
    pub blocks: Vec<Vec<Step>>,
}

pub struct Example {
    pub title: String,
    /// The commands that run before the gateway starts.
    pub preparation: Vec<Step>,
    pub config: String,
    /// The commands that run beside the gateway.
    pub commands: Vec<Step>,
}

pub fn sections(path: &str) -> Vec<Section> {
    let markdown = std::fs::read_to_string(in_project(path)).unwrap();
    let mut sections: Vec<Section> = Vec::new();
    let mut lines = markdown.lines();
    while let Some(line) = lines.next() {
        if line.starts_with('#') {
            sections.push(Section {
                title: format!("{path}, \"{}\"", line.trim_start_matches(['#', ' '])),
                blocks: Vec::new(),
            });
        }
        let Some(language) = line.strip_prefix("```") else {
            continue;
        };
        let inside: Vec<&str> = lines.by_ref().take_while(|line| *line != "```").collect();
        let text = inside.join("\n");
        let block = match language {
            "toml" => vec![Step::Save(text)],
            "console" => commands(&text),
            _ => continue,
        };
        let section = sections.last_mut().expect("a page starts with a heading");
        section.blocks.push(block);
    }
    sections
}

fn commands(console: &str) -> Vec<Step> {
    let mut steps = Vec::new();
    let joined = console.replace("\\\n", "");
    for line in joined.lines().filter(|line| !line.is_empty()) {
        if let Some(command) = line.strip_prefix("$ ") {
            steps.push(Step::run(command));
        } else if let Some(Step::Run { shown, .. }) = steps.last_mut() {
            shown.push(line.to_owned());
        } else {
            panic!("a console block must start with a command:\n{console}");
        }
    }
    steps
}

impl Step {
    pub fn run(command: &str) -> Step {
        Step::Run {
            command: command.to_owned(),
            shown: Vec::new(),
        }
    }

    pub fn shows_output(&self) -> bool {
        matches!(self, Step::Run { shown, .. } if !shown.is_empty())
    }
}

/// A config that no command follows is left out. `shipped.rs` has it pass `sluicegate check`.
pub fn examples(sections: &[Section]) -> Vec<Example> {
    let mut examples: Vec<Example> = Vec::new();
    for section in sections {
        let steps = section.blocks.concat();
        let first_config = steps.iter().position(|step| matches!(step, Step::Save(_)));
        let (preparation, rest) = steps.split_at(first_config.unwrap_or(0));
        let mut preparation = preparation.to_vec();
        for step in rest {
            match step {
                Step::Save(config) => examples.push(Example {
                    title: section.title.clone(),
                    preparation: std::mem::take(&mut preparation),
                    config: config.clone(),
                    commands: Vec::new(),
                }),
                Step::Run { command, .. } => {
                    let Some(example) = examples.last_mut() else {
                        panic!("{}: `{command}` has no config", section.title);
                    };
                    example.commands.push(step.clone());
                }
            }
        }
    }
    examples.retain(|example| !example.commands.is_empty());
    examples
}
