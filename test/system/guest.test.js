import { expect } from 'chai';
import { buildGuest, expectFilesWhole, startGuest } from '../support/linux-guest.js';
import { eachInSandbox } from '../support/processes.js';

describe('a Linux guest', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));

  it('writes files to ext4 while the server is killed and restarted, and they are whole', async () => {
    const kernel = await buildGuest(box);
    await box.must('mkfs.ext4', '-q', 'vm.raw', '128M');
    const args = ['vm.raw', '--staging-size', '16M'];
    let server = await box.serve(...args);
    const [, drive] = await server.until('the line for QEMU', () => /-drive (\S+)\s/.exec(server.stdout));
    const guest = startGuest(box, kernel, drive);
    for (const [number, signal] of [
      [2, 'SIGKILL'],
      [5, 'SIGKILL'],
      [7, 'SIGTERM'],
      [9, 'SIGKILL'],
    ]) {
      await guest.until(`file ${number}`, () => guest.stdout.includes(`wrote ${number}.`), 120_000);
      await server.stop(signal);
      expect(guest.stdout).not.to.include('ALL WHOLE');
      server = await box.serve(...args);
    }
    const { stdout } = await guest.ended;
    expect((await server.stop()).status).to.equal(0);
    await expectFilesWhole(box, 'vm.raw', stdout);
  });
});
