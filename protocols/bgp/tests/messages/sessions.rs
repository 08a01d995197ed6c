//! RFC 4271 §6 and §8.

use routerd_ribmgr::{StreamCommand, StreamId, Topic};

use crate::rig::{BOTH_FAMILIES, KEEPALIVE, OPEN, Rig, hex, message, open, stream, update};

#[test]
fn a_wrong_greeting_draws_its_notification_and_is_explained() {
    let raw = |body| message(OPEN, &hex(body));
    for (bytes, codes, words) in [
        (open(2, 3, ""), [2, 2], "it is in AS 3, not 2"),
        (open(2, 2, "4104 00010000"), [2, 2], "it is in AS 65536"),
        (open(2, 2, "0104 00190046"), [2, 7], "none of our `families`"),
        (open(2, 2, "4103 000000"), [2, 0], "OPEN"),
        (raw("03 0002 0009 0a000002 00"), [2, 1], "version"),
        (raw("04 0002 0002 0a000002 00"), [2, 6], "hold time"),
        (raw("04 0002 0009 00000000 00"), [2, 3], "router id"),
        (raw("04 0002 0009 0a000002 02 0100"), [2, 4], "OPEN"),
        (message(KEEPALIVE, &[]), [5, 0], "out of turn"),
        (message(KEEPALIVE, &[0]), [1, 2], "length"),
        (message(2, &[0; 4078]), [1, 2], "length"),
        (message(9, &[]), [1, 3], "type"),
        (vec![0; 19], [1, 1], "out of step"),
    ] {
        let mut rig = Rig::new(&[(2, 2, "")]);
        rig.connect(stream(2), 2);
        rig.send(stream(2), &bytes);
        assert_eq!(rig.closed(), [(stream(2), codes.to_vec())], "{words}");
        assert!(rig.rows(Topic::Neighbors)[0]["problem"].to_string().contains(words), "{words}");
    }
}

#[test]
fn long_parameters_and_unknown_capabilities_are_taken() {
    let mut rig = Rig::new(&[(2, 2, "")]);
    rig.connect(stream(2), 2);
    rig.send(stream(2), &message(OPEN, &hex("04 0002 0000 0a000002 ffff 0007 02 0004 f002 abcd")));
    rig.send(stream(2), &message(KEEPALIVE, &[]));
    // Its hold time is zero, so silence is no sign.
    rig.wait(100_000);
    let neighbor = &rig.rows(Topic::Neighbors)[0];
    assert!(
        neighbor["state"] == "established" && neighbor["families"] == serde_json::json!(["ipv4"])
    );
}

#[test]
fn keepalives_go_at_a_third_of_the_shorter_hold_time_and_silence_ends_the_session() {
    let mut rig = Rig::new(&[(2, 2, "")]);
    rig.establish(2, 2, true);
    let counts = [(); 8].map(|()| {
        rig.wait(1);
        rig.sent(stream(2)).len()
    });
    assert_eq!((counts, rig.closed()), ([0, 0, 1, 0, 0, 1, 0, 0], vec![]));
    rig.wait(1);
    assert_eq!(rig.closed(), [(stream(2), vec![4, 0])]);
}

#[test]
fn a_neighbour_that_talks_but_never_reads_is_given_up() {
    let mut rig = Rig::new(&[(2, 2, "")]);
    rig.establish(2, 2, true);
    for _ in 0..100 {
        rig.send(stream(2), &message(KEEPALIVE, &[]));
        rig.wait(5);
    }
    assert_eq!(rig.closed()[0], (stream(2), vec![8, 0]));
}

#[test]
fn of_two_connections_the_higher_ids_stays_whichever_greets_first() {
    for (host, is_ours_first) in [(2, false), (2, true), (9, false), (9, true)] {
        let mut rig = Rig::new(&[(host, 2, "")]);
        rig.wait(0);
        let Some(StreamCommand::Dial { id: ours, ttl: 1, .. }) = rig.commands().pop() else {
            panic!()
        };
        let mut both = [ours, stream(host)];
        both.iter().for_each(|&id| rig.connect(id, host));
        both.rotate_left(usize::from(!is_ours_first));
        both.iter().for_each(|&id| rig.send(id, &open(host, 2, BOTH_FAMILIES)));
        assert_eq!(rig.closed(), [(if host < 5 { stream(host) } else { ours }, vec![6, 7])]);
        both.iter().for_each(|&id| rig.send(id, &message(KEEPALIVE, &[])));
        assert_eq!(rig.rows(Topic::Neighbors)[0]["state"], "established");
        rig.connect(StreamId::Accepted(100), host);
        rig.connect(StreamId::Accepted(101), 77);
        let refused = [(StreamId::Accepted(100), vec![6, 7]), (StreamId::Accepted(101), vec![])];
        assert_eq!(rig.closed(), refused);
    }
}

#[test]
fn too_many_prefixes_keep_a_neighbour_away_for_a_while() {
    let mut rig = Rig::new(&[(2, 2, "max-prefixes = 2\npassive = true")]);
    let announce = |prefixes| update("400101 00 400206 0201 00000002 400304 0a000002", prefixes);
    rig.establish(2, 2, true);
    rig.send(stream(2), &announce("10 ac10 10 ac11 10 ac10"));
    assert_eq!(rig.closed(), []);
    rig.send(stream(2), &announce("10 ac12"));
    assert_eq!((rig.closed(), rig.rows(Topic::RibIn).len()), (vec![(stream(2), vec![6, 1])], 0));
    rig.wait(299);
    rig.connect(stream(2), 2);
    assert_eq!(rig.closed(), [(stream(2), vec![6, 5])]);
    rig.wait(1);
    rig.establish(2, 2, true);
}
