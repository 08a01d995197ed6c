//! The compiler and its answers, and domains that talk to each other on virtual time.
#![cfg(test)]

mod paper;
mod peers;
mod properties;
mod random;
mod rig;
mod switch;

use routerd_config::sfp::{Program, Region};
use routerd_sfp::Policy;
use serde_json::Value;

fn compile(text: &str) -> Policy {
    let program = Program::parse("p".as_ref(), text).unwrap_or_else(|problem| panic!("{problem}"));
    Policy::compile(program.into(), 0).unwrap_or_else(|it| panic!("{it:?} in\n{text}"))
}

fn region(text: &str) -> Region {
    Region::parse(text).unwrap()
}

/// An answer's rows or inequalities, or else its problem.
fn lines(answer: &Value) -> Vec<String> {
    let list = |value: &Value| value.as_array().cloned().unwrap_or_default();
    let words = |value: &Value| Vec::from_iter(list(value).iter().map(Value::to_string));
    let rows = list(&answer["rows"]).into_iter().map(|row| match words(&row["path"]).join(" ") {
        path if path.is_empty() => format!("{}: {}", row["packets"], row["label"]),
        path => format!("{}: {path}", row["packets"]),
    });
    let bounds = list(&answer["inequalities"]).into_iter();
    let bounds =
        bounds.map(|it| format!("x{} <= {}", words(&it["flows"]).join(" + x"), it["at_most"]));
    let all = rows.chain(bounds).chain(answer["problem"].as_str().map(str::to_owned));
    all.map(|line| line.replace('"', "")).collect()
}
