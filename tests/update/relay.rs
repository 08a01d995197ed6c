//! Stands between the controller and a switch, to make that slow or cut it off.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread::{sleep, spawn};
use std::time::Duration;

use anyhow::Result;
use routerd_lab::Node;
use socket2::{Domain, Socket, Type};

/// More than any test needs.
const CONNECTIONS: usize = 40;

#[derive(Default)]
struct State {
    delay: Duration,
    /// While this is set, writes of flows wait.
    is_stalled: bool,
    is_waiting: bool,
    open: Vec<TcpStream>,
}

#[derive(Clone)]
pub struct Relay(Arc<Mutex<State>>);

impl Relay {
    /// Listens on the controller's loopback, and connects on the switch's.
    pub fn start(controller: &Node, port: u16, switch: &Node) -> Result<Self> {
        let listener = controller.enter(|| TcpListener::bind(("127.0.0.1", port)))??;
        let sockets: Vec<Socket> = switch.enter(|| {
            (0..CONNECTIONS)
                .map(|_| Socket::new(Domain::IPV4, Type::STREAM, None))
                .collect::<Result<_, _>>()
        })??;
        let relay = Self(Arc::default());
        let shared = relay.clone();
        spawn(move || {
            for (near, far) in listener.incoming().flatten().zip(sockets) {
                if far
                    .connect(&"127.0.0.1:6653".parse::<std::net::SocketAddr>().unwrap().into())
                    .is_ok()
                {
                    shared.join(near, far.into());
                }
            }
        });
        Ok(relay)
    }

    fn join(&self, mut near: TcpStream, mut far: TcpStream) {
        let (mut back_from, mut back_to, relay) =
            (far.try_clone().unwrap(), near.try_clone().unwrap(), self.clone());
        [&near, &far].iter().for_each(|stream| stream.set_nodelay(true).unwrap());
        self.0.lock().unwrap().open.push(near.try_clone().unwrap());
        spawn(move || {
            _ = std::io::copy(&mut back_from, &mut back_to).and(back_to.shutdown(Shutdown::Both))
        });
        spawn(move || {
            let mut buffer = vec![0; 1 << 20];
            while let Ok(length @ 2..) = near.read(&mut buffer) {
                // A flow-mod or a group-mod.
                if matches!(buffer[1], 14 | 15) {
                    relay.hold();
                }
                _ = far.write_all(&buffer[..length]);
            }
            _ = far.shutdown(Shutdown::Write);
        });
    }

    fn hold(&self) {
        let delay = self.0.lock().unwrap().delay;
        sleep(delay);
        let is_stalled = || {
            let mut state = self.0.lock().unwrap();
            state.is_waiting |= state.is_stalled;
            state.is_stalled
        };
        (0..12_000).take_while(|_| is_stalled()).for_each(|_| sleep(Duration::from_millis(10)));
    }

    pub fn set_delay(&self, delay: Duration) {
        self.0.lock().unwrap().delay = delay;
    }

    pub fn set_stalled(&self, is_stalled: bool) {
        let mut state = self.0.lock().unwrap();
        (state.is_stalled, state.is_waiting) = (is_stalled, false);
    }

    /// Whether a write has come since it was stalled.
    pub fn is_waiting(&self) -> bool {
        self.0.lock().unwrap().is_waiting
    }

    /// The controller's end is closed; what it has sent still arrives.
    pub fn cut(&self) {
        self.0
            .lock()
            .unwrap()
            .open
            .drain(..)
            .for_each(|stream| _ = stream.shutdown(Shutdown::Both));
    }
}
