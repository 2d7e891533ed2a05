import { expect } from 'chai';
import { mkdirSync, readFileSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Cluster } from '../support/cluster.js';
import { eachInSandbox, FOREBAY, ROOT } from '../support/processes.js';

describe("the systemd units' commands", () => {
  let box;
  eachInSandbox((sandbox) => {
    box = sandbox;
    for (const path of ['bin', 'etc', 'mnt/slow', 'mnt/ssd']) mkdirSync(box.path(path), { recursive: true });
    symlinkSync(FOREBAY, box.path('bin/forebay'));
    box.env.PATH = `${box.path('bin')}:${box.env.PATH}`;
  });

  /** Starts a unit as systemd would, but in the sandbox and without its restrictions. */
  async function start(unit) {
    const text = readFileSync(join(ROOT, 'config', unit), 'utf8')
      .replaceAll('\\\n', ' ')
      .replaceAll('%i', 'vm')
      .replaceAll('$$', '$')
      .replace(/\/(mnt|run|etc)\//g, (path) => box.path(path));
    const valuesOf = (key) => [...text.matchAll(new RegExp(`^${key}=-?(.*)`, 'gm'))].map(([, value]) => value);
    const runAll = async (key) => {
      for (const line of valuesOf(key)) await box.must('sh', '-c', line);
    };
    mkdirSync(box.path('run', valuesOf('RuntimeDirectory')[0]), { recursive: true, mode: 0o750 });
    const service = box.start('sh', ['-c', `umask ${valuesOf('UMask')} && exec ${valuesOf('ExecStart')}`]);
    box.env.MAINPID = String(service.process.pid);
    await runAll('ExecStartPost');
    return Object.assign(service, { reload: () => runAll('ExecReload') });
  }

  it('serve a disk to the group, and drain it at a stop', async () => {
    writeFileSync(box.path('mnt/slow/vm.raw'), Buffer.alloc(2 ** 20));
    const service = await start('forebay@.service');
    await box.qemuIo(box.uri('run/forebay-vm/nbd.sock'), 'write -P 7 0 4k');
    expect(statSync(box.path('run/forebay-vm/nbd.sock')).mode & 0o777).to.equal(0o660);
    expect((await service.stop()).status).to.equal(0);
    expect(readFileSync(box.path('mnt/slow/vm.raw'))[0]).to.equal(7);
  });

  it('run an agent, reload it, and fail a reload for a wrong file', async () => {
    const { config } = new Cluster(box, {
      listen: `unix:${box.path('run/forebay-agent/nbd.sock')}`,
      datastores: { slow: { path: box.path('mnt/slow') } },
    });
    const configure = (more) => writeFileSync(box.path('etc/forebay.yaml'), JSON.stringify({ ...config, ...more }));
    configure({});
    const service = await start('forebay-agent.service');
    await box.must(FOREBAY, 'disk', 'create', 'vm', '--size', '1M');
    configure({ timeZone: 'Asia/Tokyo' });
    await service.reload();
    await service.until('it reloaded', () => service.stderr.includes('"changed":["timeZone"]'));
    configure({ timeZone: 'Nowhere' });
    expect(await service.reload().catch((error) => error.message)).to.include('timeZone');
    await box.qemuIo(box.uri('run/forebay-agent/nbd.sock', 'vm'), 'write 0 4k');
    expect((await service.stop()).status).to.equal(0);
  });
});
