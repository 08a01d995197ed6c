//! What the commands print, and how they end.

use std::path::Path;
use std::process::Command;

use serde_json::Value;

/// The status and all the output, in the folder of a lab's files.
fn update(arguments: &str) -> (i32, String) {
    let folder =
        Path::new(env!("CARGO_MANIFEST_DIR")).join("../containerlab/per-packet-update/update");
    let mut command = Command::new(env!("CARGO_BIN_EXE_routerd"));
    let output =
        command.current_dir(folder).arg("update").args(arguments.split(' ')).output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
    )
}

#[test]
fn a_plan_is_a_dag_in_json_and_a_picture() {
    let picture = tempfile::NamedTempFile::new().unwrap();
    let (status, text) = update(&format!(
        "plan topology.toml fig2-old.toml fig2-new.toml --json --picture {}",
        picture.path().display()
    ));
    let plan: Value = serde_json::from_str(&text).unwrap();
    let nodes = plan["nodes"].as_array().unwrap();
    assert_eq!(status, 0);
    assert!(nodes.iter().all(|node| {
        node["after"].as_array().unwrap().iter().all(|it| it.as_u64() < node["id"].as_u64())
    }));
    for kind in ["put", "delete", "and", "delay"] {
        assert!(nodes.iter().any(|node| node["kind"] == kind), "{kind}");
    }
    assert!(nodes.iter().all(|node| node["switch"] != "f3"));
    assert!(std::fs::read_to_string(picture).unwrap().contains("tag new traffic"));
}

#[test]
fn a_broken_property_is_a_finding_and_a_mistake_is_bad_input() {
    let open = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&open, "clauses = { s = { to = 'f3' }, f3 = { from = 's', to = 'internet' } }")
        .unwrap();
    let open = open.path().display();
    for arguments in
        [format!("plan topology.toml {open} fig1-new.toml"), format!("apply topology.toml {open}")]
    {
        let (status, text) = update(&arguments);
        assert!(
            status == 1
                && text.contains("guest1 > s > f3 > internet")
                && text.contains("nothing was sent"),
            "{text}"
        );
    }
    for (arguments, cause) in [
        ("plan topology.toml fig1-old.toml absent.toml", "cannot read"),
        ("plan fig1-old.toml fig1-old.toml fig1-new.toml", "unknown key `clauses`"),
        ("plan topology.toml fig1-old.toml fig1-new.toml --idle 3s", "per-flow"),
        (
            "plan topology.toml fig1-old.toml fig1-new.toml --consistency per-flow,drop-free",
            "go together",
        ),
        ("apply topology.toml fig1-new.toml --lag f9=1s", "no switch `f9`"),
    ] {
        let (status, text) = update(arguments);
        assert!(status == 2 && text.contains(cause), "{text}");
    }
}
