//! Key files, the difference that a dry run shows, and the schema.
#![cfg(test)]

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use routerd_config::{Config, edits, schema};
use serde_json::Value;

#[test]
fn a_key_from_a_file_is_the_same_key_however_the_file_is_saved() {
    let folder = tempfile::tempdir().unwrap();
    let load = |key: &str| {
        let text =
            format!("[rip.a.interface.eth1]\nauthentication = {{ algorithm = 'md5', {key} }}");
        Config::parse(&folder.path().join("r.toml"), &text).map_err(|problems| problems.to_string())
    };
    assert!(load("key-file = 'key'").unwrap_err().contains("cannot read"));
    for saved in [&b"s3 cret"[..], b"s3 cret\n", b"\xef\xbb\xbfs3 cret\r\n\r\n"] {
        fs::write(folder.path().join("key"), saved).unwrap();
        assert_eq!(load("key-file = 'key'").unwrap(), load("key = 's3 cret'").unwrap());
    }
    assert!(load("key-file = 'key', key = 'x'").unwrap_err().contains("exclude each other"));
    fs::write(folder.path().join("key"), "far too long for keyed MD5").unwrap();
    let error = load("key-file = 'key'").unwrap_err();
    assert!(error.contains("1 to 16 bytes") && !error.contains("far too"), "{error}");
}

#[test]
fn edits_ignore_layout_and_mask_secrets() {
    let old = "static = [{ prefix = 'a' }, { prefix = 'b' }]
        [rip.a.interface.eth1]\ncost = 2\nauthentication.key = 'one'
        [rip.a.interface.eth2]\nauthentication = [{ KEY = 'two' }]";
    let new = "# a comment\nstatic = [{ prefix = 'c' }, { prefix = 'a' }]
        rip.a.interface = { eth1 = { cost = 2, authentication = { key = 'three' } }, 'eth2.5' = {} }";
    let line =
        |edit: routerd_config::Edit| format!("{} {} {}", edit.is_added, edit.key, edit.value);
    assert_eq!(
        Vec::from_iter(edits(old, new).into_iter().map(line)),
        [
            r#"true rip.a.interface."eth2.5" {}"#,
            r#"false rip.a.interface.eth1.authentication.key "<secret>""#,
            r#"true rip.a.interface.eth1.authentication.key "<secret>""#,
            r#"false rip.a.interface.eth2.authentication [{ KEY = "<secret>" }]"#,
            r#"false static { prefix = "b" }"#,
            r#"true static { prefix = "c" }"#,
        ]
    );
}

/// The reader lists the keys that it knows when it meets one that is like none of them.
fn compare_keys(schema: &Value, path: &str, tables: &mut usize) {
    for option in schema["anyOf"].as_array().into_iter().flatten() {
        compare_keys(option, path, tables);
    }
    if schema["additionalProperties"].is_object() {
        compare_keys(&schema["additionalProperties"], &format!("{path}1."), tables);
    }
    let Some(properties) = schema["properties"].as_object() else { return };
    let text = format!("{path}zzzzzzzzzzzzzzzzzzzzzzzz = 1");
    let problems = Config::parse(Path::new("r.toml"), &text).unwrap_err().0;
    let help = problems
        .iter()
        .filter_map(|it| it.help.as_ref())
        .find(|it| it.starts_with("expected one of"));
    let known =
        help.unwrap_or_else(|| panic!("{text}: {problems:?}")).split('`').skip(1).step_by(2);
    let refused = ["virtual-link", "virtual-links"];
    let known: BTreeSet<&str> = known.filter(|key| !refused.contains(key)).collect();
    assert_eq!(known, properties.keys().map(String::as_str).collect(), "in {path}");
    *tables += 1;
    properties
        .iter()
        .for_each(|(key, inner)| compare_keys(inner, &format!("{path}{key}."), tables));
}

#[test]
fn the_schema_has_exactly_the_keys_that_the_reader_knows() {
    let mut tables = 0;
    compare_keys(&schema(), "", &mut tables);
    assert!(tables > 30, "{tables}");
}
