import { expect } from 'chai';
import { Arm } from '../../bench/spindle/arm.js';

const SIZE = 6e9;
const FLUSH = { kind: 'flush', offset: 0, length: 0 };
const write = (offset, length = 0) => ({ kind: 'write', offset, length });
const offsetsOf = (calls) => calls.map((call) => call.offset);

describe("the benchmark's spinning disk", () => {
  it('charges a stream for its bytes, and for a flush that leaves the arm where it is', () => {
    const arm = new Arm(SIZE);
    const calls = [write(0, 1.5e6), FLUSH, { kind: 'read', offset: 1.5e6, length: 3e6 }];
    expect(calls.map((call) => arm.serve(call))).to.deep.equal([10, 4, 20]);
    expect(arm.totals).to.deep.equal({ busyMs: 34, reads: 1, writes: 1, flushes: 1, writtenBytes: 1.5e6 });
  });

  it('lets a short gap ahead pass, and seeks over a long one or backwards', () => {
    const arm = new Arm(SIZE);
    expect(arm.serve(write(150_000))).to.equal(1);
    expect(arm.serve(write(0))).to.be.closeTo(2.04, 1e-9);
    expect(arm.serve(write(SIZE / 4))).to.equal(6);
  });

  it('sweeps upwards from the arm, and moves no call past a flush', () => {
    const arm = new Arm(SIZE);
    arm.serve(write(0, 25));
    const queue = [write(40), write(10), write(30), write(20), FLUSH, write(26)];
    expect(offsetsOf(arm.takeSweep(queue))).to.deep.equal([30, 40, 10, 20]);
    expect(arm.takeSweep(queue)).to.deep.equal([FLUSH]);
    expect(offsetsOf(arm.takeSweep(queue))).to.deep.equal([26]);
  });

  it('sorts only the 32 oldest calls', () => {
    const queue = Array.from({ length: 34 }, (_, number) => write(33 - number));
    expect(new Arm(SIZE).takeSweep(queue)[0].offset).to.equal(2);
    expect(offsetsOf(queue)).to.deep.equal([1, 0]);
  });
});
