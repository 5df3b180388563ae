//! The parts of ISA-L that the benchmark compares with, as declared in `raid.h` and
//! `erasure_code.h`.
#![allow(unsafe_code)]

use std::ffi::c_int;

use libloading::Library;

pub const DATA_COLUMNS: usize = 5;
const PARITY_COLUMNS: usize = 3;
const WIDTH: usize = DATA_COLUMNS + PARITY_COLUMNS;

type XorGen = unsafe extern "C" fn(c_int, c_int, *mut *mut u8) -> c_int;
type Cauchy = unsafe extern "C" fn(*mut u8, c_int, c_int);
type InitTables = unsafe extern "C" fn(c_int, c_int, *mut u8, *mut u8);
type Encode = unsafe extern "C" fn(c_int, c_int, c_int, *const u8, *mut *mut u8, *mut *mut u8);

pub struct Isal {
    xor_gen: XorGen,
    encode: Encode,
    tables: [u8; 32 * DATA_COLUMNS * PARITY_COLUMNS],
    _library: Library,
}

impl Isal {
    pub fn load() -> Result<Isal, libloading::Error> {
        let (data, parity) = (DATA_COLUMNS as c_int, PARITY_COLUMNS as c_int);
        let mut matrix = [0; WIDTH * DATA_COLUMNS];
        let mut tables = [0; 32 * DATA_COLUMNS * PARITY_COLUMNS];
        // SAFETY: the signatures and buffer sizes are those in the headers, and the library is
        // kept for as long as the functions.
        unsafe {
            let library = Library::new("libisal.so.2")?;
            library.get::<Cauchy>(b"gf_gen_cauchy1_matrix")?(matrix.as_mut_ptr(), data + parity, data);
            let parity_rows = matrix[DATA_COLUMNS * DATA_COLUMNS..].as_mut_ptr();
            library.get::<InitTables>(b"ec_init_tables")?(data, parity, parity_rows, tables.as_mut_ptr());
            let (xor_gen, encode) = (*library.get(b"xor_gen")?, *library.get(b"ec_encode_data")?);
            Ok(Isal { xor_gen, encode, tables, _library: library })
        }
    }

    /// Sets the last column to the XOR of the others.
    pub fn xor(&self, columns: &mut [&mut [u8]]) {
        let (mut pointers, len) = pointers(columns);
        // SAFETY: there is a pointer for each column, aligned and valid for `len` bytes.
        let status = unsafe { (self.xor_gen)(columns.len() as c_int, len, pointers.as_mut_ptr()) };
        assert_eq!(status, 0);
    }

    /// Computes the last three of eight columns.
    pub fn encode(&self, columns: &mut [&mut [u8]]) {
        assert_eq!(columns.len(), WIDTH);
        let (mut pointers, len) = pointers(columns);
        let (data, parity) = pointers.split_at_mut(DATA_COLUMNS);
        let (k, rows, tables) = (data.len() as c_int, parity.len() as c_int, self.tables.as_ptr());
        // SAFETY: the tables were made for this shape, and each pointer is valid for `len` bytes.
        unsafe { (self.encode)(len, k, rows, tables, data.as_mut_ptr(), parity.as_mut_ptr()) }
    }
}

fn pointers(columns: &mut [&mut [u8]]) -> ([*mut u8; WIDTH], c_int) {
    let len = columns[0].len();
    let mut pointers = [std::ptr::null_mut(); WIDTH];
    for (index, column) in columns.iter_mut().enumerate() {
        assert!(column.len() == len && column.as_ptr().addr().is_multiple_of(64));
        pointers[index] = column.as_mut_ptr();
    }
    (pointers, len.try_into().unwrap())
}
