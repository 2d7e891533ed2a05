import { expect } from 'chai';
import { BackOff } from '../../src/cache/back-off.js';
import { ReadBack } from '../../src/cache/read-back.js';
import { Streams } from '../../src/cache/streams.js';
import { GiB, KiB, MiB } from '../../src/util/units.js';

describe('finding sequential streams', () => {
  it('measures interleaved streams among random requests', () => {
    const streams = new Streams();
    for (let step = 0; step < 100; step++) {
      for (const start of [0, GiB, 2 * GiB]) expect(streams.follow(start + step * KiB, KiB)).to.equal(step * KiB);
      expect(streams.follow(3 * GiB + step * MiB, KiB)).to.equal(0);
    }
  });

  it('starts again when a range is read again', () => {
    const streams = new Streams();
    expect([0, 1, 2, 0, 1].map((at) => streams.follow(at, 1))).to.deep.equal([0, 1, 2, 0, 1]);
  });
});

describe("the read cache's back-off", () => {
  function isFastAfter(backOff, reads, datastoreMs, poolMs, bytes = 4 * KiB) {
    for (let read = 0; read < reads; read++) {
      if (backOff.isProbeDue()) backOff.notePool(poolMs);
      backOff.noteDatastore(datastoreMs, bytes);
    }
    return backOff.isDatastoreFast;
  }

  it('takes a datastore for slow until it has been measured, and again soon after it turns slow', () => {
    const backOff = new BackOff();
    expect(isFastAfter(backOff, 200, 0.1, 0.1)).to.equal(false);
    expect(isFastAfter(backOff, 10_000, 0.1, 0.1)).to.equal(true);
    expect(isFastAfter(backOff, 100, 5, 0.1)).to.equal(false);
  });

  it('keeps its verdict while the datastore is three times as slow as the pool', () => {
    const backOff = new BackOff();
    expect(isFastAfter(backOff, 5000, 0.3, 0.1)).to.equal(false);
    expect(isFastAfter(backOff, 5000, 0.1, 0.1)).to.equal(true);
    expect(isFastAfter(backOff, 5000, 0.3, 0.1)).to.equal(true);
  });

  it('takes a 5 ms datastore for slow, even if an overloaded host delays the probes as much', () => {
    expect(isFastAfter(new BackOff(), 5000, 5, 5, MiB)).to.equal(false);
  });

  it('is not misled by one stall of the pool, or by the time that large reads take', () => {
    const backOff = new BackOff();
    isFastAfter(backOff, 5000, 1, 0.1);
    expect(isFastAfter(backOff, 64, 1, 30_000)).to.equal(false);
    expect(isFastAfter(new BackOff(), 5000, 1, 0.1, MiB)).to.equal(true);
  });
});

describe('judging whether destaged data will be read', () => {
  /** Writes 2 GiB, reads back every `nth` MiB of it, and gives how many MiB counted as likely to be read. */
  function likelyMiB(readBack, nth = Infinity) {
    let count = 0;
    for (let at = 1; at <= 2048; at++) {
      if (readBack.noteWrite(at * MiB, MiB)) count++;
      if (at % nth === 0) readBack.noteRead(at * MiB, MiB);
    }
    return count;
  }

  it('soon gives up on a disk that never reads', () => {
    expect(likelyMiB(new ReadBack())).to.equal(4);
  });

  it('gives a disk that reads other data one trial', () => {
    const readBack = new ReadBack();
    readBack.noteRead(8 * GiB, MiB);
    expect(likelyMiB(readBack)).to.equal(516);
    readBack.noteRead(8 * GiB, GiB);
    expect(likelyMiB(readBack)).to.equal(0);
  });

  it('takes up a disk again that begins to read back what it wrote', () => {
    const readBack = new ReadBack();
    readBack.noteRead(8 * GiB, MiB);
    likelyMiB(readBack);
    expect(likelyMiB(readBack, 8)).to.equal(2040);
  });
});
