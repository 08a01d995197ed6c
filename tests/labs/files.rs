//! What can be said of the labs without running them.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use routerd_lab::testing::{has_program, shared_data};
use routerd_lab::topology::Topology;

use crate::{ROUTERD, labs_folder};

/// Debian's, which sees the packages that scripts/setup installs.
const PYTHON: &str = "/usr/bin/python3";
const VALIDATE: &str = "
import json, sys, jsonschema, yaml
schema = json.load(open(sys.argv[1]))
for path in sys.argv[2:]:
    print(path)
    jsonschema.validate(yaml.safe_load(open(path)), schema)
";

fn files_ending(folder: &Path, ending: &str) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            files.extend(files_ending(&path, ending));
        } else if path.to_string_lossy().ends_with(ending) {
            files.push(path);
        }
    }
    files
}

fn assert_accepts(command: &mut Command, files: &[PathBuf]) {
    assert!(!files.is_empty());
    let output = command.args(files).output().unwrap();
    let printed = [output.stdout, output.stderr].concat();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&printed));
}

#[test]
fn every_topology_is_valid_for_containerlab() {
    let Some(schema) = shared_data("containerlab/clab.schema.json") else { return };
    if has_program(PYTHON) {
        let topologies = files_ending(&labs_folder(), ".clab.yml");
        assert_accepts(Command::new(PYTHON).args(["-c", VALIDATE]).arg(schema), &topologies);
    }
}

#[test]
fn every_topology_reads_back_as_it_is_written() {
    for path in files_ending(&labs_folder(), ".clab.yml") {
        let (yaml, copy) =
            (Topology::read(&path).unwrap().to_yaml(), tempfile::NamedTempFile::new().unwrap());
        fs::write(&copy, &yaml).unwrap();
        let [original, copy] = [&path, copy.path()].map(|path| {
            let topology = Topology::read(path).unwrap();
            let nodes = topology.nodes.into_iter().map(|it| {
                (
                    it.name,
                    it.binds,
                    it.command,
                    it.sysctls,
                    Vec::from_iter(it.exec.into_iter().map(|exec| exec.words)),
                )
            });
            (
                Vec::from_iter(nodes),
                Vec::from_iter(topology.links.into_iter().map(|it| (it.ends, it.mtu))),
            )
        });
        assert_eq!(original, copy, "{yaml}");
    }
}

#[test]
fn every_config_is_valid() {
    let mut configs = files_ending(&labs_folder(), ".toml");
    configs.retain(|path| !path.ends_with("scenario.toml"));
    // The first are not routers' configs, and the others name certificates that their lab makes.
    configs.retain(|path| {
        !["update", "federated"].iter().any(|it| path.parent().unwrap().ends_with(it))
    });
    assert_accepts(Command::new(ROUTERD).arg("validate"), &configs);
}
