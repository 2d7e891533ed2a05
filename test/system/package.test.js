import { expect } from 'chai';
import { cpSync, existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { eachInSandbox, ROOT } from '../support/processes.js';

const CONSUMER = `
import { IoError, openDisk, startAgent } from 'forebay';
import type { Agent, Disk } from 'forebay';

const disk: Disk = await openDisk('typed.raw', { size: '1M', order: 'coalesce' });
await disk.write(0, Uint8Array.of(7));
const code = await disk.read(disk.sizeBytes, 1).catch((error) => error instanceof IoError && error.code);
if (code !== 'EINVAL' || (await disk.read(0, 1))[0] !== 7) throw new Error('the disk answered wrongly');
await disk.close();

export const start = (): Promise<Agent> => startAgent('forebay.yaml', { hostId: 'a' });
// @ts-expect-error
export const wrong = () => openDisk('typed.raw', { order: 'lifo' });
`;

describe('the package', function () {
  this.timeout(400_000);
  let box;
  eachInSandbox((sandbox) => (box = sandbox));

  /** A repository with this work tree's files and nothing built. */
  beforeEach(async () => {
    const listed = await box.must('git', '-C', ROOT, 'ls-files', '--cached', '--others', '--exclude-standard');
    for (const file of listed.trim().split('\n')) {
      if (existsSync(join(ROOT, file))) cpSync(join(ROOT, file), box.path('source', file));
    }
    const git = (...args) =>
      box.must('git', '-C', 'source', '-c', 'user.name=test', '-c', 'user.email=test@invalid', ...args);
    for (const args of [['init'], ['add', '.'], ['commit', '--no-gpg-sign', '-m', 'test']]) await git(...args);
    box.env = Object.fromEntries(
      Object.entries(box.env).filter(([name]) => !/^npm_(config_local_prefix|package_|lifecycle)/.test(name)),
    );
    box.env.npm_config_prefer_offline = 'true';
  });

  async function expectToServe(child) {
    await child.until('it served', () => child.stdout.includes('qemu-system'), 300_000);
    expect(await box.must('sh', '-c', /qemu-io .*/.exec(child.stdout)[0])).to.match(/read 64\/64 bytes/);
    expect((await child.stop('SIGINT')).stderr).to.include('the image is complete');
  }

  async function installAndServe(what) {
    mkdirSync(box.path('user'));
    writeFileSync(box.path('user/package.json'), '{}');
    await box.must('sh', '-c', 'cd user && npm install "$1"', 'sh', what);
    await expectToServe(box.start(box.path('user/node_modules/.bin/forebay'), ['serve', 'vm.raw', '--size', '1M']));
  }

  /** With no types but the language's own, so that the declarations must stand alone. */
  async function compileAndRunConsumer() {
    writeFileSync(box.path('user/consumer.mts'), CONSUMER);
    const flags = ['--ignoreConfig', '--strict', '--module', 'nodenext', '--lib', 'es2022', '--listFiles'];
    const files = await box.must(join(ROOT, 'node_modules/.bin/tsc'), ...flags, 'user/consumer.mts');
    expect(files.match(/(?<=node_modules\/forebay\/).*/g)).to.have.members(['dist/index.d.ts', 'dist/io/errors.d.ts']);
    await box.must('node', 'user/consumer.mjs');
  }

  it('serves a demo disk with npm start in a fresh clone, and works as a command and a typed library from npm pack', async () => {
    await expectToServe(box.start('npm', ['start'], { cwd: box.path('source') }));
    const packed = await box.must('sh', '-c', 'cd source && npm pack --silent');
    await installAndServe(box.path('source', packed.trim()));
    await compileAndRunConsumer();
  });

  it('serves a disk when installed from a git URL', () => installAndServe(`git+file://${box.path('source')}`));
});
