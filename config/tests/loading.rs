//! Configs that load, and what they mean.
#![cfg(test)]

use std::fs;
use std::path::{Path, PathBuf};

use routerd_config::{Attributes, Config, Difference, ProtocolConfig};

fn parse(text: &str) -> Config {
    Config::parse(Path::new("test.toml"), text).unwrap_or_else(|problems| panic!("{problems}"))
}

fn files(folder: &str, extension: &str) -> Vec<PathBuf> {
    let entries = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join(folder)).unwrap();
    let paths = entries.map(|entry| entry.unwrap().path());
    paths.filter(|path| path.extension().is_some_and(|found| found == extension)).collect()
}

#[test]
fn every_example_is_valid() {
    let examples = files("examples", "toml");
    assert!(examples.len() >= 4);
    for example in examples {
        Config::load(&example).unwrap_or_else(|problems| panic!("{problems}"));
    }
}

#[test]
fn every_config_in_the_manual_is_valid() {
    let pages = [files("../docs", "md"), files("..", "md")].concat();
    let mut count = 0;
    // The TOML on those pages is in other formats.
    for page in
        pages.iter().filter(|page| !page.ends_with("labs.md") && !page.ends_with("updates.md"))
    {
        for block in fs::read_to_string(page).unwrap().split("```toml\n").skip(1) {
            // One file stands for all that it names: certificates, and the policy that follows it.
            let policy = block.split("```python\n").nth(1).and_then(|it| it.split("```").next());
            let named = tempfile::NamedTempFile::new().unwrap();
            fs::write(
                &named,
                format!("# CERTIFICATE----- PRIVATE KEY-----\n{}", policy.unwrap_or_default()),
            )
            .unwrap();
            let loaded = Config::parse_elsewhere(page, block.split("```").next().unwrap(), &|_| {
                named.path().into()
            });
            loaded.unwrap_or_else(|problems| panic!("{problems}"));
            count += 1;
        }
    }
    assert!(count > 0);
}

#[test]
fn a_respelled_file_is_the_same_config() {
    let plain = parse(
        r#"
        [[static]]
        prefix = "2001:db8::/32"
        via = ["fd00::1", "fd00::2"]
        [[static]]
        prefix = "10.0.0.0/8"
        blackhole = true
        [rip.a]
        redistribute = ["static", { from = "connected", policy = "old-name" }]
        interface.eth1 = {}
        [[policy.old-name]]
        prefixes = ["10.0.0.0/8 le 32", "192.0.2.0/24"]
        "#,
    );
    let respelled = parse(
        r#"
        static = [
            { blackhole = true, prefix = '10.0.0.0/8', distance = 1 },
            { prefix = "2001:0DB8:0::/32", via = ["fd00::2", "FD00:0::1"] },
        ]
        policy.new-name = [{ prefixes = ["192.0.2.0/24", "10.0.0.0/8 GE 8"], action = "Permit" }]
        dataplane.mode = "KERNEL"
        [RIP.a]
        Distance = 0x78
        timers = { update = "30000ms", timeout = "3M", garbage = "2m" }
        redistribute = [{ policy = "new-name", from = "Connected" }, { from = "static", metric = 1 }]
        [RIP.a.interface.eth1]
        passive = false
        "#,
    );
    assert_eq!(plain, respelled);
    assert!(Difference::between(&plain, &respelled).is_empty());
}

#[test]
fn the_difference_names_only_what_changed() {
    let old = parse("rip = { kept = {}, gone = {}, altered = {} }");
    let new = parse(
        "rip = { kept = {}, new = {}, altered.redistribute = ['static'] }
         static = [{ prefix = '10.0.0.0/8', blackhole = true }]
         dataplane.mode = 'xdp'",
    );
    let Difference { added, changed, removed } = Difference::between(&old, &new);
    assert_eq!((added, removed), (vec!["rip.new".to_owned()], vec!["rip.gone".to_owned()]));
    assert_eq!(changed, ["rip.altered", "static", "dataplane"]);
}

#[test]
fn files_read_the_same_however_they_were_saved() {
    let folder = tempfile::tempdir().unwrap();
    let load = |encode: &dyn Fn(&str) -> Vec<u8>| {
        let config =
            "# Zürich\n[[static]]\nprefix-file = 'list.txt'\nvia = ['10.0.0.1', 'fd00::1']\n";
        fs::write(folder.path().join("r.toml"), encode(config)).unwrap();
        fs::write(
            folder.path().join("list.txt"),
            encode("192.0.2.0/24\n\n  2001:DB8::/32 # lab\n"),
        )
        .unwrap();
        Config::load(&folder.path().join("r.toml")).unwrap()
    };
    let expected = parse(
        "static = [{ prefix = '192.0.2.0/24', via = '10.0.0.1' }, { prefix = '2001:db8::/32', via = 'fd00::1' }]",
    );
    let marked = |text: &str| format!("\u{feff}{}", text.replace('\n', "\r\n"));
    assert_eq!(load(&|text| text.into()), expected);
    assert_eq!(load(&|text| marked(text).into()), expected);
    assert_eq!(load(&|text| text.replace('\n', "\r").into()), expected);
    assert_eq!(
        load(&|text| marked(text).encode_utf16().flat_map(u16::to_le_bytes).collect()),
        expected
    );
    assert_eq!(
        load(&|text| marked(text).encode_utf16().flat_map(u16::to_be_bytes).collect()),
        expected
    );
    assert_eq!(load(&|text| text.encode_utf16().flat_map(u16::to_le_bytes).collect()), expected);
}

#[test]
fn the_first_matching_term_decides_and_no_match_denies() {
    let config = parse(
        "rip.a.import = 'p'
         policy.p = [
            { prefixes = ['10.0.0.0/8 ge 16 le 24', '192.0.2.0/24'], tag = [5, 6], action = 'deny' },
            { prefixes = '10.0.0.0/8 le 24', set = { distance = 7, tag = 8 } },
            { source = 'static', metric = { min = 2, max = 3 }, set.metric = 9 },
         ]",
    );
    let ProtocolConfig::Rip(rip) = &config.instances[&"rip.a".into()] else { panic!("not RIP") };
    let apply = |prefix: &str, source: &str, metric, tag| {
        let route = Attributes { distance: 120, metric, tag };
        let result = rip.import.apply(prefix.parse().unwrap(), &source.into(), route);
        result.map(|Attributes { distance, metric, tag }| (distance, metric, tag))
    };
    assert_eq!(apply("10.1.0.0/16", "rip.a", 1, 5), None);
    assert_eq!(apply("192.0.2.0/24", "static", 2, 6), None);
    assert_eq!(apply("10.0.0.0/15", "rip.a", 1, 5), Some((7, 1, 8)));
    assert_eq!(apply("10.1.1.0/24", "rip.a", 1, 0), Some((7, 1, 8)));
    assert_eq!(apply("10.1.1.0/25", "rip.a", 2, 0), None);
    assert_eq!(apply("10.0.0.0/7", "rip.a", 2, 0), None);
    assert_eq!(apply("192.0.2.0/25", "static", 3, 6), Some((120, 9, 6)));
    assert_eq!(apply("a00::/16", "static", 4, 0), None);
}
