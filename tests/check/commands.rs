//! What needs no root.

use std::fs;
use std::path::Path;

use serde_json::{Value, json};

use crate::{lab_folder, routerd, topology};

/// Each lab's verdict, and each finding's kind, prefix and routers.
const LABS: [(&str, &str, &[&str]); 21] = [
    ("backup-link", "safe", &[]),
    ("class-probe", "unsafe", &["blackhole 192.0.2.0/24 r3", "blackhole 198.51.100.0/24 r3"]),
    ("eigrp-oscillation", "unsafe", &["oscillation 192.0.2.0/24 b c d"]),
    ("federation", "safe", &[]),
    ("frr-failover-gap", "safe", &[]),
    ("frr-redistribution", "undecided", &[]),
    ("hybrid-sdn", "safe", &[]),
    ("ibgp-loop", "unsafe", &["loop 192.0.2.0/24 c d"]),
    ("loop-free-update", "safe", &[]),
    ("migrate-eigrp-to-openflow", "safe", &[]),
    ("migrate-ospf-weights", "safe", &[]),
    ("migrate-rip-to-ospf", "safe", &[]),
    ("openflow-blackhole", "unsafe", &["blackhole 192.0.2.0/24 x"]),
    ("openflow-loop", "unsafe", &["loop 192.0.2.0/24 r s"]),
    ("ospf-loop", "unsafe", &["loop 192.0.2.0/24 b d c"]),
    ("per-flow-update", "safe", &[]),
    ("per-packet-update", "safe", &[]),
    (
        "quagga-redistribution",
        "unsafe",
        &[
            "order-dependence 172.16.51.0/24 quagga",
            "order-dependence 172.16.61.0/24 quagga",
            "order-dependence 172.16.101.0/24 quagga",
            "order-dependence 172.16.111.0/24 quagga",
            "order-dependence 172.16.121.0/24 quagga",
        ],
    ),
    ("quickstart", "safe", &[]),
    ("rip-oscillation", "unsafe", &["oscillation 192.0.2.0/24 b c d"]),
    ("two-stable-states", "unsafe", &["order-dependence 192.0.2.0/24 b c"]),
];

fn check(topology: &Path) -> Value {
    let (status, printed) = routerd(&[&"check", &topology, &"--json"]);
    let report: Value = serde_json::from_str(&printed).unwrap();
    assert_eq!(
        report["verdict"],
        ["safe", "unsafe", "", "undecided"][status as usize],
        "{printed}"
    );
    report
}

/// A lab's own files, with those of one of its folders laid over them.
fn overlaid(name: &str, folder: &str) -> tempfile::TempDir {
    let copy = tempfile::tempdir().unwrap();
    for source in [lab_folder(name), lab_folder(name).join(folder)] {
        for entry in
            fs::read_dir(source).unwrap().map(Result::unwrap).filter(|entry| entry.path().is_file())
        {
            fs::copy(entry.path(), copy.path().join(entry.file_name())).unwrap();
        }
    }
    copy
}

#[test]
fn every_lab_has_its_verdict_and_every_cure_is_safe() {
    let folders = fs::read_dir(lab_folder(""))
        .unwrap()
        .filter(|entry| entry.as_ref().unwrap().path().is_dir());
    assert_eq!(folders.count(), LABS.len());
    for (name, verdict, expected) in LABS {
        let report = check(&topology(name));
        let findings = report["findings"].as_array().unwrap();
        let brief = |it: &Value| {
            let words =
                [&it["kind"], &it["prefix"]].into_iter().chain(it["routers"].as_array().unwrap());
            Vec::from_iter(words.map(|word| word.as_str().unwrap())).join(" ")
        };
        assert_eq!(report["verdict"], verdict, "{name}");
        assert_eq!(Vec::from_iter(findings.iter().map(brief)), expected, "{name}");
        assert!(
            findings.iter().all(|it| it["replay"] == "confirmed" && it["fix"].is_object()),
            "{report:#}"
        );
        if verdict == "unsafe" {
            let cured = overlaid(name, "cure");
            assert_eq!(
                check(&cured.path().join(format!("{name}.clab.yml")))["verdict"],
                "safe",
                "{name}"
            );
        }
    }
}

#[test]
fn the_naive_order_is_seen_to_loop() {
    let naive = overlaid("migrate-ospf-weights", "naive");
    let report = check(&naive.path().join("migrate-ospf-weights.clab.yml"));
    assert_eq!(
        (&report["findings"][0]["kind"], &report["findings"][0]["routers"]),
        (&json!("loop"), &json!(["b", "c"]))
    );
}

#[test]
fn the_text_points_at_lines_and_the_page_stands_alone() {
    let lab = overlaid("eigrp-oscillation", ".");
    let (config, page) = (lab.path().join("b.toml"), lab.path().join("report.html"));
    fs::write(&config, fs::read_to_string(&config).unwrap().replace("# preferred", "# <script>"))
        .unwrap();
    let (status, printed) =
        routerd(&[&"check", &lab.path().join("eigrp-oscillation.clab.yml"), &"--report", &page]);
    assert_eq!(status, 1);
    for words in [
        "error[oscillation]",
        "b.toml:18:1",
        "18 | distance = 80",
        "dispute wheel",
        "+ distance = 93",
        "3.1  broken",
    ] {
        assert!(printed.contains(words), "no {words:?} in\n{printed}");
    }
    let page = fs::read_to_string(page).unwrap();
    assert!(page.contains("step 6") && page.contains("&lt;script&gt;"));
    assert!(["<script", "src=", "http", "@import"].iter().all(|outside| !page.contains(outside)));
}

#[test]
fn a_node_that_is_not_modelled_is_named() {
    for (file, more, why) in [
        ("frr.conf", "router isis 1\n", "`router isis 1` in its config is not understood"),
        ("frr.conf", "router bgp 1\n", "its BGP"),
        ("frr.conf", "router eigrp 1\n network 10.1.1.0/24\n", "its EIGRP"),
        ("daemons", "ripd=no\n", "does not start ripd"),
    ] {
        let lab = overlaid("frr-failover-gap", ".");
        let path = lab.path().join(file);
        fs::write(&path, fs::read_to_string(&path).unwrap() + more).unwrap();
        let (status, printed) = routerd(&[&"check", &lab.path().join("frr-failover-gap.clab.yml")]);
        assert!(
            status == 3 && printed.contains("frr runs FRR") && printed.contains(why),
            "{printed}"
        );
    }
}

#[test]
fn bad_input_has_status_2_and_names_its_place() {
    let lab = overlaid("quickstart", ".");
    let file = lab.path().join("quickstart.clab.yml");
    fs::write(lab.path().join("r2.toml"), "\n[rip.a]\ndistanse = 1").unwrap();
    let (status, printed) = routerd(&[&"check", &file]);
    assert!(
        status == 2 && printed.contains("r2.toml:3:1") && printed.contains("`distance`"),
        "{printed}"
    );
    fs::write(&file, "name: x\ntopology:\n  nodes:\n    a: { kind: ceos }").unwrap();
    let (status, printed) = routerd(&[&"check", &file, &"--json"]);
    assert_eq!(
        (status, &serde_json::from_str::<Value>(&printed).unwrap()["problems"][0]["line"]),
        (2, &json!(4))
    );
    assert_eq!(routerd(&[&"check", &lab.path().join("absent.yml")]).0, 2);
    assert_eq!(routerd(&[&"migrate", &"apply", &lab.path()]).0, 2);
}

#[test]
fn the_schema_takes_every_config_that_we_ship_and_refuses_a_misspelling() {
    if !routerd_lab::testing::has_program("jsonschema") {
        return;
    }
    let script = "
import glob, json, sys, tomllib, jsonschema
schema = json.loads(sys.argv[1])
jsonschema.Draft7Validator.check_schema(schema)
validator = jsonschema.Draft7Validator(schema)
files = glob.glob('config/examples/*.toml') + glob.glob('containerlab/**/*.toml', recursive=True)
assert len(files) > 50
for name in files:
    if not name.endswith('scenario.toml') and '/update/' not in name:
        validator.validate(tomllib.load(open(name, 'rb')))
assert not validator.is_valid({'rip': {'a': {'distanse': 1}}})";
    let mut python = std::process::Command::new("/usr/bin/python3");
    python
        .args(["-c", script, &routerd(&[&"schema"]).1])
        .current_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join(".."));
    let output = python.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}
