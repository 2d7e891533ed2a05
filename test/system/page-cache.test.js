import { expect } from 'chai';
import { release } from 'node:os';
import { borrow } from '../../src/io/buffers.js';
import { systemFiles } from '../../src/io/system-files.js';
import { KiB } from '../../src/util/units.js';
import { eachInSandbox } from '../support/processes.js';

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
});
