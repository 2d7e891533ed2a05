/**
 * For `node --require`: makes one system call fail in this process, as a container's filter does.
 * FORBID_CALL has the call's number and the errno, as in `425:1`.
 */
const koffi = require('koffi');

const [number, errno] = process.env.FORBID_CALL.split(':').map(Number);
const [LOAD, JUMP_IF_EQUAL, RETURN] = [0x20, 0x15, 0x06];
const [FAIL, ALLOW] = [0x0005_0000, 0x7fff_0000];
const [NO_NEW_PRIVILEGES, SET_SECCOMP, FILTER] = [38, 22, 2];
const SKIP_ONE_IF_NOT = 1 << 24;

const filter = Uint32Array.of(LOAD, 0, JUMP_IF_EQUAL | SKIP_ONE_IF_NOT, number, RETURN, FAIL | errno, RETURN, ALLOW);
const program = BigUint64Array.of(BigInt(filter.length / 2), koffi.address(filter));
const prctl = koffi.load(null).func('int prctl(int, long, void *, long, long)');
if (prctl(NO_NEW_PRIVILEGES, 1, null, 0, 0) !== 0 || prctl(SET_SECCOMP, FILTER, program, 0, 0) !== 0)
  throw new Error(`cannot install the filter: errno ${koffi.errno()}`);
