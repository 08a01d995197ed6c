//! Each promise, with one switch slow.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread::{sleep, spawn};
use std::time::Duration;

use anyhow::{Result, ensure};
use routerd_lab::{wait_for, wait_until};

use crate::rig::{Make, NEW, OLD, PATIENCE, Rig, SERVICE, finish};
use crate::traffic::{Seen, during};

const SLOW: Duration = Duration::from_millis(700);

fn slow(make: Make) -> Result<Option<Rig>> {
    let rig = Rig::start(make, "")?;
    rig.iter().for_each(|rig| rig.relays["w"].set_delay(SLOW));
    Ok(rig)
}

fn packets_keep_to_one_version_and_never_loop(make: Make) -> Result<()> {
    let Some(rig) = slow(make)? else { return Ok(()) };
    let update = |ways, flags| during(&rig, || rig.apply(ways, flags).map(drop));
    assert!(update(NEW, "--consistency none")?.lost > 0);
    // From v, three switches would be its new rule and the old one of u.
    assert_eq!(update(OLD, "")?, Seen::lossless(&[2, 3], &[2, 4]));
    assert!(!rig.flows("u")?.contains("push_vlan"));

    // While w takes nothing, u goes ahead and v waits.
    rig.relays["w"].set_stalled(true);
    let seen = during(&rig, || {
        let (running, way) = (rig.begin(NEW, "--consistency loop-free")?, |port| {
            format!("{SERVICE} actions=dec_ttl,output:{port}")
        });
        rig.await_flow("u", &way(2))?;
        sleep(SLOW);
        ensure!(rig.flows("v")?.contains(&way(3)));
        rig.relays["w"].set_stalled(false);
        ensure!(finish(running)?["writes"] == 3);
        Ok(())
    })?;
    assert_eq!(seen, Seen::lossless(&[2, 3, 4], &[2, 4]));
    Ok(())
}

fn demands_swap_links_in_stages(make: Make) -> Result<()> {
    let Some(rig) = Rig::start(make, "")? else { return Ok(()) };
    rig.apply(["'w'", "'d'", "'d'"], "--consistency none")?;
    let seen = during(&rig, || {
        let running =
            rig.begin(["'v'", "'d', from = 'u'; 'w'", "'d'"], "--consistency bandwidth")?;
        rig.await_flow("u", "group:")?;
        let report = finish(running)?;
        ensure!(report["notes"][0] == "2 demands move in 3 stages", "{report}");
        Ok(())
    })?;
    assert_eq!(seen, Seen::lossless(&[3], &[2, 3]));
    assert!(
        !rig.lab["u"]
            .run("ovs-ofctl -O OpenFlow13 dump-groups tcp:127.0.0.1")?
            .contains("group_id")
    );
    rig.apply(["{ d = 1, w = 1 }", "'d'", "'d'"], "")?;
    let rest = || {
        sleep(SLOW);
        Ok(())
    };
    assert_eq!(during(&rig, rest)?, Seen::lossless(&[2, 3], &[2]));
    Ok(())
}

fn ask(stream: &mut TcpStream) -> Result<char> {
    let mut name = [0];
    stream.write_all(b"?").and_then(|()| stream.read_exact(&mut name))?;
    Ok(name[0].into())
}

fn connections_keep_their_server(make: Make) -> Result<()> {
    let Some(rig) = slow(make)? else { return Ok(()) };
    for (host, name) in [("hd", b"d"), ("hw", b"w")] {
        let listener = rig.lab[host].enter(|| TcpListener::bind((SERVICE, 80)))??;
        let answer = move |mut stream: TcpStream| {
            while stream.read_exact(&mut [0]).and_then(|()| stream.write_all(name)).is_ok() {}
        };
        spawn(move || {
            listener.incoming().flatten().for_each(|stream| _ = spawn(move || answer(stream)))
        });
    }
    let connect = |host: &str| -> Result<TcpStream> {
        let stream = rig.lab[host].enter(|| TcpStream::connect((SERVICE, 80)))??;
        stream.set_read_timeout(Some(PATIENCE))?;
        Ok(stream)
    };
    let (to_w, mut old) = (["'w'", "'w'", "'hw'"], connect("hu")?);
    let mut running = rig.begin(to_w, "--consistency per-flow --idle 3s --refine 2")?;
    let mut await_slices = |switch, count| {
        wait_for("slices to expire", PATIENCE, || {
            assert_eq!(ask(&mut old).unwrap(), 'd');
            let flows = rig.flows(switch)?;
            ensure!(
                flows.matches("idle_timeout").count() == count && flows.contains("push_vlan"),
                flows
            );
            Ok(())
        })
    };
    await_slices("u", 1)?;
    await_slices("v", 0)?;
    assert_eq!((ask(&mut connect("hv")?)?, ask(&mut old)?), ('w', 'd'));
    assert!(running.try_wait()?.is_none());
    drop(old);
    assert_eq!(finish(running)?["notes"], serde_json::json!([]));

    // One that outlasts the deadline is moved, and the report says so.
    let mut old = connect("hu")?;
    let running = rig.begin(OLD, "--consistency per-flow --idle 2s --deadline 4s")?;
    wait_until("the deadline", PATIENCE, || ask(&mut old).is_err())?;
    assert!(finish(running)?["notes"].to_string().contains("deadline"));
    Ok(())
}

macro_rules! on_both_makes {
    ($($test:ident),*) => {$(
        mod $test {
            #[test]
            fn on_routerd() -> anyhow::Result<()> {
                super::$test(crate::rig::Make::Routerd)
            }

            #[test]
            fn on_open_vswitch() -> anyhow::Result<()> {
                super::$test(crate::rig::Make::OpenVswitch)
            }
        }
    )*};
}

pub(crate) use on_both_makes;

on_both_makes!(
    packets_keep_to_one_version_and_never_loop,
    demands_swap_links_in_stages,
    connections_keep_their_server
);
