//! SFP's policy files, and what a peer may send on either connection.

use std::time::Duration;

use routerd_config::sfp::{Packet, Program, Region};
use routerd_config::{Config, ProtocolConfig};
use routerd_ribmgr::{Event, Protocol, Start, StreamEvent, StreamId, Time, Topic};
use routerd_sfp::{Errand, Label, Outcome, Policy, Sfp};

const HELLO: &[u8] = &[0, 0, 0, 9, 1, b'S', b'F', b'P', 1, 0, 30, 1, b'b'];
const CONFIG: &str =
    "[sfp.x]\ndomain = 'a'\ntls = { certificate = 'x', key = 'x', ca = 'x' }\npolicy-file = 'x'
peer.b = { address = '10.0.0.2', may-ask = 'all', subscribe = 'all' }";
const POLICY: &str = "# CERTIFICATE----- PRIVATE KEY-----
peer b at s1:1 capacity 5\nhost h at s1:2 capacity 3\npolicy\n if dscp < 9\n  return output(2)\n return federate";

/// Its first line is also tried as a question.
pub fn policy(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    let first = text.lines().next().unwrap_or_default();
    if let Ok(region) = Region::parse(first) {
        drop((region.to_string(), Packet::parse(first).map(|it| it.to_string())));
    }
    let Ok(program) = Program::parse("p".as_ref(), &text).map_err(|it| it.to_string()) else {
        return;
    };
    let Ok(policy) = Policy::compile(program.into(), 0) else { return };
    drop((policy.describe(policy.pipeline()), policy.flows_alone()));
    let Ok(answer) = policy.answer_alone("a", &Region::default()) else { return };
    for flow in ["src=10.1.0.1 dst=192.0.2.1 proto=tcp dst_port=80", "src=::2 dst=2001:db8::1"] {
        let packet = Packet::parse(flow).expect("it is a flow");
        let is_sent = matches!(policy.interpret(&packet), Outcome::Port(_) | Outcome::Host { .. });
        assert_eq!(*answer.label_for(&packet) != Label::Drop, is_sent);
    }
}

/// The input is messages, each after a byte of length. The kind picks the connection.
pub fn sfp(mut input: &[u8]) {
    let file = tempfile::NamedTempFile::new().expect("there is a temporary folder");
    std::fs::write(&file, POLICY).expect("the temporary folder takes a file");
    let config = Config::parse_elsewhere("r".as_ref(), CONFIG, &|_| file.path().into());
    let Some((name, ProtocolConfig::Sfp(config))) =
        config.expect("it is valid").instances.pop_first()
    else {
        unreachable!("it is SFP's section")
    };
    let mut now = Time::ZERO;
    let mut sfp =
        Sfp::new(config, Start { name, now, unix_time: Duration::ZERO, seed: 0, restarted: false });
    sfp.handle_timeout(now);
    let streams = [StreamId::Accepted(1), StreamId::Dialed(1)];
    for id in streams {
        let [local, remote] = [1, 2].map(|host| [10, 0, 0, host].into());
        sfp.handle_event(now, Event::Stream(id, StreamEvent::Opened { local, remote }));
        sfp.handle_event(now, Event::Stream(id, StreamEvent::Data(HELLO)));
    }
    while let Some(&length) = input.split_off_first()
        && let Some(body @ [kind, ..]) = input.split_off(..length.into())
    {
        let (id, bytes) = (streams[usize::from(*kind > 5)], [&[0, 0, 0, length], body].concat());
        sfp.handle_event(now, Event::Stream(id, StreamEvent::Data(&bytes)));
        now += Duration::from_millis(50);
        sfp.handle_timeout(now);
        while sfp.poll_stream(now, id, &mut Vec::new()) {}
    }
    drop((sfp.flows(1), sfp.run_errand(now, &Errand::Show), sfp.show(now, Topic::RibOut, None)));
}
