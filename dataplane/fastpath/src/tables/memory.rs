//! Maps the tables into this process, and tells the writer when readers have moved on.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::ptr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{PoisonError, RwLock, RwLockReadGuard};

use aya::maps::{Array, ArrayOfMaps, IterableMap, MapData};

use super::layout::{Block, CHUNK_BLOCKS, Fixed, POOL_BLOCKS, Pools};

const BPF_F_MMAPABLE: u32 = 1 << 10;

type Chunk = Array<MapData, [u16; 256]>;
pub(crate) type ChunkMap = ArrayOfMaps<MapData, Chunk>;

/// The tables. All of the pools' address space is reserved and reads as zeros, so any entry is a
/// valid index; BPF maps replace it a chunk at a time, and nothing ever moves.
pub(crate) struct Memory {
    fixed: Mapping,
    pools: Mapping,
    workers: RwLock<()>,
    generation: AtomicU64,
}

impl Memory {
    /// Tables that no XDP program sees.
    pub fn private() -> io::Result<Memory> {
        Ok(Memory {
            fixed: Mapping::zeroed(size_of::<Fixed>())?,
            pools: Mapping::zeroed(size_of::<Pools>())?,
            workers: RwLock::new(()),
            generation: AtomicU64::new(0),
        })
    }

    /// Tables whose fixed part is the one value of an array map.
    pub fn shared(map: &MapData) -> io::Result<Memory> {
        if map.info().map_err(io::Error::other)?.value_size() as usize != size_of::<Fixed>() {
            return Err(io::Error::other("the XDP program lays out its tables differently"));
        }
        let memory = Memory::private()?;
        memory.fixed.overlay(0, size_of::<Fixed>(), map.fd().as_fd())?;
        Ok(memory)
    }

    #[inline]
    pub fn fixed(&self) -> &Fixed {
        // SAFETY: the mapping is page-aligned, of this size and lives as long as `self`; the type
        // is all atomics, which any bytes are valid for and others may write.
        unsafe { &*self.fixed.start.cast() }
    }

    #[inline]
    pub fn pools(&self) -> &Pools {
        // SAFETY: as for `fixed`.
        unsafe { &*self.pools.start.cast() }
    }

    /// Changes after any group, adjacency or port has, and before a removed group's slot is reused.
    pub fn generation(&self) -> u64 {
        self.generation.load(Acquire)
    }

    pub(super) fn next_generation(&self) {
        self.generation.fetch_add(1, Release);
    }

    /// Held by a worker over a batch: nothing that it can reach is reused meanwhile.
    pub fn read(&self) -> RwLockReadGuard<'_, ()> {
        self.workers.read().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The writer's handle on the XDP program's view of the pools, if there is a program.
#[derive(Default)]
pub(crate) struct Backing(Option<(ChunkMap, Chunk)>);

impl Backing {
    pub fn new(chunks: ChunkMap) -> io::Result<Backing> {
        Ok(Backing(Some((chunks, new_chunk()?))))
    }

    /// Gives memory to the chunk that starts at a block. Call it once for each.
    pub fn grow(&mut self, memory: &Memory, pool: usize, block: usize) -> io::Result<()> {
        let Some((chunks, _)) = &mut self.0 else { return Ok(()) };
        let first = pool * POOL_BLOCKS + block;
        let chunk = new_chunk()?;
        let (offset, length) = (first * size_of::<Block>(), CHUNK_BLOCKS * size_of::<Block>());
        memory.pools.overlay(offset, length, chunk.map().fd().as_fd())?;
        chunks.set((first / CHUNK_BLOCKS) as u32, &chunk, 0).map_err(io::Error::other)
    }

    /// Returns once every lookup that had begun has ended.
    pub fn wait_for_readers(&mut self, memory: &Memory) -> io::Result<()> {
        drop(memory.workers.write());
        let Some((chunks, spare)) = &mut self.0 else { return Ok(()) };
        // Writing to a map of maps waits for running programs. No block is in chunk zero.
        chunks.set(0, spare, 0).map_err(io::Error::other)
    }
}

fn new_chunk() -> io::Result<Chunk> {
    Chunk::create(CHUNK_BLOCKS as u32, BPF_F_MMAPABLE).map_err(io::Error::other)
}

struct Mapping {
    start: *mut libc::c_void,
    length: usize,
}

// SAFETY: the memory belongs to no thread, and is only reached through atomics.
unsafe impl Send for Mapping {}
// SAFETY: as for `Send`.
unsafe impl Sync for Mapping {}

const READ_WRITE: libc::c_int = libc::PROT_READ | libc::PROT_WRITE;

impl Mapping {
    fn zeroed(length: usize) -> io::Result<Mapping> {
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        // SAFETY: a new mapping at an address of the kernel's choice disturbs nothing.
        let start = unsafe { libc::mmap(ptr::null_mut(), length, READ_WRITE, flags, -1, 0) };
        if start == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        // Huge pages would make private tables faster than BPF maps, which never get them.
        // SAFETY: the advice changes no contents.
        unsafe { libc::madvise(start, length, libc::MADV_NOHUGEPAGE) };
        Ok(Mapping { start, length })
    }

    /// Puts a map's memory in place of a range that has not been written.
    fn overlay(&self, offset: usize, length: usize, map: BorrowedFd) -> io::Result<()> {
        assert!(offset + length <= self.length);
        let flags = libc::MAP_SHARED | libc::MAP_FIXED | libc::MAP_POPULATE;
        let start = self.start.wrapping_byte_add(offset);
        // SAFETY: the range is inside our own mapping, and zeros replace zeros in one step.
        match unsafe { libc::mmap(start, length, READ_WRITE, flags, map.as_raw_fd(), 0) } {
            libc::MAP_FAILED => Err(io::Error::last_os_error()),
            _ => Ok(()),
        }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and every reference into it borrowed its owner.
        unsafe { libc::munmap(self.start, self.length) };
    }
}
