import { expect } from 'chai';
import { readdirSync, readlinkSync } from 'node:fs';
import { release } from 'node:os';
import { borrow } from '../../src/io/buffers.js';
import { systemFiles } from '../../src/io/system-files.js';
import { KiB } from '../../src/util/units.js';
import { connectOnce } from '../support/nbd.js';
import { eachInSandbox, FOREBAY, waitFor } from '../support/processes.js';

const HAS_CACHESTAT = release().localeCompare('6.5', 'en', { numeric: true }) >= 0;

describe('a read from memory', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));

  it('gives what the page cache has, and neither waits for the rest nor has it read', async () => {
    await box.mountSmall('pool', '16M');
    const file = await systemFiles.open(box.path('pool/cache'), 'scratch');
    box.defer(() => file.close());
    const residentBytes = async () => Number(await box.must('fincore', '-nb', '-o', 'RES', 'pool/cache'));
    const block = borrow(4 * KiB).fill(0);
    await file.write(Buffer.alloc(1024 * KiB, 7), 0);
    expect(file.readFromMemory(block, 64 * KiB)).to.equal(HAS_CACHESTAT);
    expect(block[0]).to.equal(HAS_CACHESTAT ? 7 : 0);

    await file.sync();
    await box.must('dd', 'if=pool/cache', 'iflag=nocache', 'count=0');
    expect(file.readFromMemory(block, 0)).to.equal(false);
    expect(await residentBytes()).to.equal(0);

    // A page that was read ahead would make a later read of it go on with the read-ahead.
    await file.read(block, 0);
    expect(await residentBytes()).to.be.within(4 * KiB, 64 * KiB);
    expect(file.readFromMemory(borrow(128 * KiB), 0)).to.equal(false);
  });

  it('finds what a read of a log file has kept, until that is written again', async () => {
    await box.mountSmall('pool', '16M');
    const path = box.path('pool/segment');
    const file = await systemFiles.open(path, 'create');
    const block = borrow(4 * KiB);
    const isInMemory = (value) => file.readFromMemory(block.fill(0), 0) && block.every((it) => it === value);
    const keep = (value) =>
      waitFor('the block to stay in memory', async () => {
        await file.read(block, 0, true);
        expect(block[0]).to.equal(value);
        return isInMemory(value) === HAS_CACHESTAT;
      });
    await file.write(block.fill(1), 0);
    await file.read(block, 0);
    expect(isInMemory(1)).to.equal(false);
    await keep(1);

    await file.write(block.fill(2), 0);
    expect(isInMemory(1)).to.equal(false);
    await keep(2);

    await file.close();
    const isOfFile = (fd) => {
      try {
        return readlinkSync(`/proc/self/fd/${fd}`) === path;
      } catch {
        return false;
      }
    };
    await waitFor('both descriptors to be closed', () => !readdirSync('/proc/self/fd').some(isOfFile));
  });

  it('gives the newest staged data while segments are recycled under it', async () => {
    await box.serve('vm.raw', '--size', '1M', '--staging-size', '1M', '--window', '7d');
    const client = await connectOnce(box.path('nbd.sock'));
    box.defer(client.close);
    for (let round = 1; round <= 40; round++) {
      const data = Buffer.alloc(48 * KiB, round);
      await client.write(512, data);
      for (let reads = 0; reads < 5; reads++) expect((await client.read(512, data.length)).equals(data)).to.equal(true);
      if (round % 20 === 0) await box.must(FOREBAY, 'drain');
    }
  });
});
