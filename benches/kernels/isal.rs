//! The parts of ISA-L that the benchmark compares with, as declared in `raid.h` and
//! `erasure_code.h`.
#![allow(unsafe_code)]

use std::ffi::c_int;

use libloading::Library;

const COLUMNS_MAX: usize = 16;

type Generate = unsafe extern "C" fn(c_int, c_int, *mut *mut u8) -> c_int;
type Cauchy = unsafe extern "C" fn(*mut u8, c_int, c_int);
type InitTables = unsafe extern "C" fn(c_int, c_int, *mut u8, *mut u8);
type Encode = unsafe extern "C" fn(c_int, c_int, c_int, *const u8, *mut *mut u8, *mut *mut u8);

pub struct Isal {
    xor_gen: Generate,
    pq_gen: Generate,
    cauchy: Cauchy,
    init_tables: InitTables,
    encode: Encode,
    _library: Library,
}

/// Multiplies k sources by a matrix. Encoding and repairing differ only in its entries.
pub struct ReedSolomon<'a> {
    isal: &'a Isal,
    shape: (usize, usize),
    tables: Vec<u8>,
}

impl Isal {
    pub fn load() -> Result<Isal, libloading::Error> {
        // SAFETY: the signatures are those in the headers, and the library is kept for as long as the functions.
        unsafe {
            let library = Library::new("libisal.so.2")?;
            Ok(Isal {
                xor_gen: *library.get(b"xor_gen")?,
                pq_gen: *library.get(b"pq_gen")?,
                cauchy: *library.get(b"gf_gen_cauchy1_matrix")?,
                init_tables: *library.get(b"ec_init_tables")?,
                encode: *library.get(b"ec_encode_data")?,
                _library: library,
            })
        }
    }

    /// Sets one target to the XOR of the sources, or two to RAID6's P and Q.
    pub fn parity(&self, sources: &[&[u8]], targets: &mut [&mut [u8]]) {
        let generate = [self.xor_gen, self.pq_gen][targets.len() - 1];
        let (mut pointers, len) = pointers(sources, targets);
        // SAFETY: there is a pointer for each column, aligned and valid for `len` bytes.
        let status = unsafe { generate((sources.len() + targets.len()) as c_int, len, pointers.as_mut_ptr()) };
        assert_eq!(status, 0);
    }

    pub fn reed_solomon(&self, sources: usize, targets: usize) -> ReedSolomon<'_> {
        let (mut matrix, mut tables) = (vec![0; (sources + targets) * sources], vec![0; 32 * sources * targets]);
        // SAFETY: the buffers have the sizes that the header asks for.
        unsafe {
            (self.cauchy)(matrix.as_mut_ptr(), (sources + targets) as c_int, sources as c_int);
            let rows = matrix[sources * sources..].as_mut_ptr();
            (self.init_tables)(sources as c_int, targets as c_int, rows, tables.as_mut_ptr());
        }
        ReedSolomon { isal: self, shape: (sources, targets), tables }
    }
}

impl ReedSolomon<'_> {
    pub fn run(&self, sources: &[&[u8]], targets: &mut [&mut [u8]]) {
        assert_eq!((sources.len(), targets.len()), self.shape);
        let (mut pointers, len) = pointers(sources, targets);
        let (from, to) = pointers.split_at_mut(sources.len());
        let (k, rows) = (sources.len() as c_int, targets.len() as c_int);
        // SAFETY: the tables were made for this shape, and each pointer is valid for `len` bytes.
        unsafe { (self.isal.encode)(len, k, rows, self.tables.as_ptr(), from.as_mut_ptr(), to.as_mut_ptr()) }
    }
}

/// ISA-L takes sources and targets in one list, and writes only the targets.
fn pointers(sources: &[&[u8]], targets: &mut [&mut [u8]]) -> ([*mut u8; COLUMNS_MAX], c_int) {
    let (len, mut pointers) = (sources[0].len(), [std::ptr::null_mut(); COLUMNS_MAX]);
    let sources = sources.iter().map(|source| (source.as_ptr().cast_mut(), source.len()));
    let targets = targets.iter_mut().map(|target| (target.as_mut_ptr(), target.len()));
    for (index, (pointer, bytes)) in sources.chain(targets).enumerate() {
        assert!(bytes == len && pointer.addr().is_multiple_of(64));
        pointers[index] = pointer;
    }
    (pointers, len.try_into().unwrap())
}
