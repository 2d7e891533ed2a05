import { expect } from 'chai';
import { shellWords } from '../../src/util/shell.js';
import { FOREBAY } from './processes.js';

export async function expectRefusal(box, status, pattern, ...args) {
  const command = box.start(FOREBAY, args);
  await command.until('it ended or served', () => command.hasEnded || command.stdout.includes('Serving'));
  const result = await command.kill();
  expect(result.stderr, args.join(' ')).to.match(pattern);
  expect(result.status, args.join(' ')).to.equal(status);
  return result;
}

/** Serves a disk, writes three blocks to it and kills the server. */
export async function leaveStaged(box, ...args) {
  const server = await box.serve(...args);
  await box.qemuIo(box.uri(), 'write -P 0xa1 0 4k', 'write -P 0xa2 8k 4k', 'write -P 0xa3 16k 4k');
  await server.kill();
}

/** The arguments of `Sandbox.start` that run Forebay on a pseudo-terminal. */
export function onTerminal(...args) {
  return ['script', ['-qec', `exec ${shellWords(FOREBAY, ...args)}`, '/dev/null'], { stdio: 'pipe' }];
}
