//! Mistakes in SFP's policy files and sections.
#![cfg(test)]

use routerd_config::Config;
use routerd_config::sfp::Program;

#[test]
fn each_mistake_in_a_policy_names_its_line_and_cause() {
    let nested = format!("policy\n x = {}1", "(".repeat(100_000 - 9));
    let deep =
        String::from_iter((1..99).map(|depth| format!("\n{}if proto == 6", " ".repeat(depth))));
    for (text, line, cause) in [
        ("", 1, "there is no policy"),
        ("\npolcy\n return drop", 2, "did you mean `policy`"),
        ("policy\nreturn drop", 2, "unknown declaration `return`"),
        ("policy\n if dst_prot == 1\n  return drop", 2, "did you mean `dst_port`"),
        ("policy\n if dst_port in 70000\n  return drop", 2, "from 0 to 65535"),
        ("policy\n if dst in 10.0.0.1/8\n  return drop", 2, "10.0.0.0/8"),
        ("policy\n if dst < 10.0.0.1\n  return drop", 2, "an address is tested with"),
        ("policy\n if proto = 6\n  return drop", 2, "expected a comparison"),
        ("policy\n if (proto == 6\n  return drop", 2, "where `)` should be"),
        ("policy\n if proto == 6\n return drop", 2, "nothing is indented"),
        ("policy\n x = 1\n  return drop", 3, "opens no block"),
        ("policy\n  x = 1\n return drop", 3, "indented like no block"),
        ("policy\n x = 1\n else\n  return drop", 3, "follows no `if`"),
        ("policy\n x = src", 2, "an address cannot be a value"),
        ("policy\n dscp = 1", 2, "a word of the language"),
        ("policy\n return output(t[dst])", 2, "unknown table `t`"),
        ("policy\n return dorp", 2, "did you mean `drop`"),
        ("policy\n return federate", 2, "no peer is declared"),
        ("policy\n return drop;", 2, "`;` has no meaning"),
        ("table t\n 80 -> 1\npolicy\n x = t[dst]", 4, "are not addresses"),
        ("table t\n 80 -> 1\n 10.0.0.0/8 -> 2\npolicy\n return drop", 3, "all addresses, or none"),
        ("table t\n 1..5 -> 1\n 3..7 -> 2\npolicy\n return drop", 3, "neither is the narrower"),
        ("link s1:1 s2:1\nhost h at s2:1\npolicy\n return drop", 2, "something else is on `s2:1`"),
        ("link s1:1 s2:1 wieght 2\npolicy\n return drop", 1, "did you mean `weight`"),
        (&nested, 2, "nest at most 32"),
        (&format!("policy{deep}"), 33, "nest at most 32"),
    ] {
        let problem = Program::parse("p".as_ref(), text).unwrap_err();
        assert!(
            problem.line == Some(line) && problem.to_string().contains(cause),
            "wanted {cause} on line {line}:\n{problem}"
        );
    }
}

#[test]
fn letter_case_tabs_colons_and_comments_change_nothing() {
    let read = |text| Program::parse("p".as_ref(), text).unwrap();
    assert_eq!(
        read(
            "table t\n 2001:db8::/32 -> gold\npolicy\n if t[dst] == gold and proto == tcp\n  return output(1)"
        ),
        read(
            "TABLE T:\n\t2001:DB8::/32->Gold # é\nPolicy:\n\tIF t[ DST ]==\"gold\" AND proto==TCP:\n\t\tReturn Output( 1 )\n\n"
        )
    );
}

#[test]
fn each_mistake_in_a_section_names_its_cause() {
    let folder = tempfile::tempdir().unwrap();
    let files = [
        ("pem", "CERTIFICATE----- PRIVATE KEY-----"),
        ("two", "link s1:1 s2:1\npolicy\n return drop"),
        ("stranger", "peer z at s1:1\npolicy\n return federate"),
        ("remote", "link s1:1 s2:1\npeer z at s2:2\npolicy\n return federate"),
        ("bad", "policy\n retrun drop"),
    ];
    files.iter().for_each(|(name, text)| std::fs::write(folder.path().join(name), text).unwrap());
    let head = "[sfp.x]\ndomain = 'a'\ntls = { certificate = 'pem', key = 'pem', ca = 'pem' }\n";
    for (more, cause) in [
        ("policy-file = 'bad'", "bad:2:2"),
        ("policy-file = 'two'", "`switch`"),
        ("policy-file = 'two'\nswitch = 's3'", "no switch `s3`"),
        ("policy-file = 'stranger'", "add `peer.z.address`"),
        (
            "policy-file = 'remote'\nswitch = 's1'\ninstall = '127.0.0.1:6653'\npeer.z.address = '10.0.0.1'",
            "to the router that is `s2`",
        ),
        ("peer.a.address = '10.0.0.1'", "our own domain"),
        (
            "peer.b.address = '10.0.0.1'\npeer.c.address = '10.0.0.1'",
            "`b` has this name or address",
        ),
        ("peer.b = { address = '10.0.0.1', subscribe = 'dst = 10.0.0.0/8' }", "without spaces"),
        (
            "peer.b = { address = '10.0.0.1', may-ask = 'proto=icmp dst_port=1' }",
            "no packet is left",
        ),
        (&head.replace("sfp.x", "sfp.y"), "`sfp.x` already listens on port 7470"),
    ] {
        let problems = Config::parse(&folder.path().join("r.toml"), &format!("{head}{more}"))
            .unwrap_err()
            .to_string();
        assert!(problems.contains(cause), "wanted {cause}:\n{problems}");
    }
}
