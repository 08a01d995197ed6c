//! An update that is interrupted goes on from what the switches have.

use anyhow::{Result, ensure};
use routerd_lab::wait_until;

use crate::consistency::on_both_makes;
use crate::rig::{Make, NEW, OLD, PATIENCE, Rig, finish};
use crate::traffic::{Seen, during};

fn await_write(rig: &Rig, switch: &str) -> Result<()> {
    wait_until("a write to be held up", PATIENCE, || rig.relays[switch].is_waiting())
}

fn interruptions_break_nothing(make: Make) -> Result<()> {
    let Some(rig) = Rig::start(make, "")? else { return Ok(()) };
    let at_first = rig.flows("v")?;
    let seen = during(&rig, || {
        // The controller is killed with u tagging, and with writes for v still on their way.
        rig.relays["v"].set_stalled(true);
        let mut killed = rig.begin(NEW, "")?;
        rig.await_flow("u", "push_vlan")?;
        killed.kill().and_then(|()| killed.wait())?;
        rig.relays["v"].set_stalled(false);

        // The next loses a switch, and then gets a new target.
        rig.relays["w"].set_stalled(true);
        let running = rig.begin(NEW, "")?;
        await_write(&rig, "w")?;
        rig.relays["w"].cut();
        rig.relays["w"].set_stalled(false);
        rig.await_flow("v", "push_vlan")?;
        rig.set_target(OLD)?;
        rig.lab["controller"].run(&format!("kill -HUP {}", running.id()))?;
        let report = finish(running)?;
        ensure!(
            report["plans"] == 3 && report["notes"].to_string().contains("w: it hung up"),
            "{report}"
        );
        ensure!(rig.flows("v")? == at_first);

        // A second controller takes over from one that is alive, whose late writes must not count.
        rig.relays["w"].set_stalled(true);
        let first = rig.begin(NEW, "")?;
        await_write(&rig, "w")?;
        rig.apply(OLD, "")?;
        rig.relays["w"].set_stalled(false);
        let report = finish(first)?;
        ensure!(report["error"].to_string().contains("another controller"), "{report}");
        ensure!(rig.apply(OLD, "")?["writes"] == 0);
        Ok(())
    })?;
    assert_eq!(seen, Seen::lossless(&[2, 3], &[2, 4]));
    Ok(())
}

on_both_makes!(interruptions_break_nothing);

#[test]
fn a_full_switch_stops_the_update_without_harm() -> Result<()> {
    // Room for the configuration, and not for a tagged rule and a stamp beside it.
    let Some(rig) = Rig::start(Make::Routerd, "max-flows = 9")? else { return Ok(()) };
    let seen = during(&rig, || {
        let report = finish(rig.begin(NEW, "")?)?;
        ensure!(report["error"].to_string().contains("cannot both hold"), "{report}");
        Ok(())
    })?;
    assert_eq!(seen, Seen::lossless(&[2], &[2]));
    assert_eq!(during(&rig, || rig.apply(NEW, "--consistency loop-free").map(drop))?.lost, 0);

    rig.lab["d"]
        .run("ovs-ofctl -O OpenFlow13 add-flow tcp:127.0.0.1 priority=7,arp,actions=drop")?;
    assert!(
        finish(rig.begin(OLD, "")?)?["error"]
            .to_string()
            .contains("d: it has a flow of another controller")
    );
    Ok(())
}
