import { expect } from 'chai';
import { statSync } from 'node:fs';
import { MiB } from '../../src/util/units.js';
import { eachInSandbox } from '../support/processes.js';

describe('real clients', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));
  const allocatedBytes = (file) => statSync(box.path(file)).blocks * 512;
  const compare = (a, b) => box.must('qemu-img', 'compare', '-f', 'raw', '-F', 'raw', a, b);

  it('nbdinfo sees the export and its abilities, on a private socket and over TCP', async () => {
    await box.serve('vm.raw', '--size', '64M', '--listen', 'unix:nbd.sock', '--listen', 'localhost:0');
    expect(statSync(box.path('nbd.sock')).mode & 0o777).to.equal(0o600);
    for (const uri of (await box.diskStatus()).uris) {
      const info = JSON.parse(await box.must('nbdinfo', '--json', '--list', uri));
      expect(info).to.include({ protocol: 'newstyle-fixed', structured: true });
      const abilities = ['flush', 'fua', 'trim', 'zero', 'cache', 'multi_conn'].map((name) => [`can_${name}`, true]);
      expect(info.exports[0]).to.deep.include({
        ...Object.fromEntries(abilities),
        'export-name': 'vm',
        'export-size': 64 * MiB,
        contexts: ['base:allocation'],
        block_size_minimum: 1,
      });
    }
  });

  it('qemu-io gets what a plain file gives, staged and drained', async () => {
    const server = await box.serve('vm.raw', '--size', '16M');
    await box.must('truncate', '-s', '16M', 'plain.raw');
    const commands = [
      'write -P 1 0 8M',
      'write -f -P 2 4095 3',
      'write -z 1000 70000',
      'write -z -u 2M 1M',
      'flush',
      'write -P 3 16777215 1',
    ];
    for (const target of ['plain.raw', box.uri()]) await box.qemuIo(target, ...commands);
    await compare('plain.raw', box.uri());
    expect((await server.stop()).status).to.equal(0);
    await compare('plain.raw', 'vm.raw');
  });

  it('nbdcopy and qemu-img copy a multi-terabyte disk whose data is only staged', async () => {
    await box.serve('vm.raw', '--size', '4T', '--window', '24h');
    await box.qemuIo(box.uri(), 'write -P 1 512 1M', 'write -P 2 3T 5000');
    expect(allocatedBytes('vm.raw')).to.equal(0);
    await box.must('nbdcopy', box.uri(), 'copy.raw');
    await box.must('qemu-img', 'convert', '-f', 'raw', '-O', 'raw', box.uri(), 'converted.raw');
    for (const file of ['copy.raw', 'converted.raw']) {
      await box.qemuIo(file, 'read -P 1 512 1M', 'read -P 2 3T 5000');
      expect(allocatedBytes(file)).to.be.below(4 * MiB);
    }
  });

  it('nbdcopy fills a disk over several connections', async () => {
    const server = await box.serve('vm.raw', '--size', '64M', '--staging-size', '8M');
    await box.must('dd', 'if=/dev/urandom', 'of=source.raw', 'bs=1M', 'count=64');
    await box.must('nbdcopy', '--connections=4', '--threads=4', '--flush', 'source.raw', box.uri());
    await server.stop();
    await compare('source.raw', 'vm.raw');
  });

  it('trim and zero punch holes in the image, unless the client asks to keep the space', async () => {
    await box.serve('vm.raw', '--size', '64M');
    const allocatedAfter = async (...commands) => {
      await box.qemuIo(box.uri(), ...commands);
      expect((await box.forebay('drain')).status).to.equal(0);
      return Math.round(allocatedBytes('vm.raw') / MiB);
    };
    expect(await allocatedAfter('write -P 1 0 12M')).to.equal(12);
    expect(await allocatedAfter('write -z 0 4M')).to.equal(12);
    expect(await allocatedAfter('write -z -u 4M 4M')).to.equal(8);
    expect(await allocatedAfter('discard 8M 4M', 'read -P 0 0 12M')).to.equal(4);
  });

  for (const order of ['fifo', 'coalesce']) {
    it(`fio verifies ten times the pool's size, through the server and in the image (${order})`, async () => {
      const server = await box.serve('vm.raw', '--size', '80M', '--staging-size', '8M', '--order', order);
      const job = {
        rw: 'randwrite',
        bsrange: '512-128k',
        iodepth: 16,
        size: '80M',
        verify: 'crc32c',
        verify_state_save: 0,
        fsync: 50,
      };
      expect((await box.fio(box.uri(), job)).read.io_bytes).to.be.above(70 * MiB);
      await box.must('nbdcopy', box.uri(), 'seen.raw');
      await server.stop();
      await compare('seen.raw', 'vm.raw');
    });
  }

  it("QEMU's tools are kept off the stale image, and an image that they hold is refused", async () => {
    const server = await box.serve('vm.raw', '--size', '1M');
    for (const command of [
      ['qemu-io', '-f', 'raw', '-c', 'write 0 1', 'vm.raw'],
      ['qemu-img', 'convert', '-f', 'raw', 'vm.raw', 'copy'],
    ]) {
      const { status, stderr } = await box.run(...command);
      expect(status).to.equal(1);
      expect(stderr).to.match(/lock/);
    }
    await server.stop();
    await box.listening('other.sock', 'qemu-nbd', '-t', '-f', 'raw', '-k', box.path('other.sock'), 'vm.raw');
    await box.must('nbdinfo', box.uri('other.sock'));
    const { status, stderr } = await box.forebay('serve', 'vm.raw');
    expect(status).to.equal(1);
    expect(stderr).to.match(/in use by another program/);
  });
});
