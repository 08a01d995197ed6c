//! What an operator sees of BGP, and what a dying process does to it.

use anyhow::Result;

use crate::{Make, OPEN, await_output, await_prefixes, reload, routerd, start};

fn pair(n: u8, key: &str) -> String {
    let (other, key) = (4 - n, format!("authentication = {{ algorithm = 'md5', key = '{key}' }}"));
    let neighbor = format!("neighbor.'fd00::{other}' = {{ as = {other}, {OPEN}, {key} }}");
    format!("metrics.listen = '127.0.0.1:9343'\n{}", routerd(n, n.into(), &neighbor))
}

#[test]
fn a_wrong_key_is_named_and_a_session_outlives_the_rib_manager() -> Result<()> {
    let idle = "router id 10.255.0.2; protocol device {}";
    let Some(lab) = start(Make::Bird, [&pair(1, "hush"), idle, &pair(3, "other")])? else {
        return Ok(());
    };
    let r = &lab["r"];
    await_output(r, "routerd show neighbors", "its key may differ")?;
    reload(&lab["far"], &pair(3, "hush"))?;
    await_prefixes(r, 3, true)?;
    let explanation = r.run("routerd explain 172.16.3.9")?;
    for words in [
        "from fd00::3 via 10.0.0.3, AS path [3]",
        "it is the best",
        "fd00::3 is not told: the route leads through it",
    ] {
        assert!(explanation.contains(words), "{explanation}");
    }
    await_output(r, "routerd explain 172.16.1.0/24", "fd00::3 is told")?;
    let metrics = "bash -c 'exec 3<>/dev/tcp/127.0.0.1/9343; printf \"GET /metrics HTTP/1.0\\r\\n\\r\\n\" >&3; cat <&3'";
    await_output(
        r,
        metrics,
        r#"routerd_bgp_prefixes{source="bgp.a",neighbor="fd00::3",stage="accepted"} 2"#,
    )?;
    await_output(r, metrics, r#"routerd_neighbors{source="bgp.a",state="established"} 1"#)?;

    for name in ["rib", "bgp.a"] {
        r.run(&format!("kill -9 {}", r.process_pid(name)?))?;
        await_output(
            r,
            &format!("routerd show processes --json | grep '\"{name}\"'"),
            "\"restarts\":1",
        )?;
        await_output(r, "routerd show routes | grep 172.16.3", "active, installed")?;
        await_output(r, "routerd show rib-out bgp.a", "2001:db8:1::/48")?;
        let losses = &lab["far"].json("routerd show counters bgp.a --json")?[0]["neighbors_lost"];
        assert_eq!(*losses, u8::from(name != "rib"));
    }
    await_prefixes(&lab["far"], 1, true)?;
    assert!(!r.log().contains("hush"));
    Ok(())
}
