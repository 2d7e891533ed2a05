import { chooseIoEngine } from '../../src/io/io-engine.js';

export const ENGINES = ['io_uring', 'threads'];

/** Runs a suite once on each I/O engine, both in this process and in the agents that a new sandbox starts. */
export function describeOnEachEngine(title, suite) {
  for (const engine of ENGINES) {
    describe(`${title} (${engine})`, () => {
      const { FOREBAY_IO: usual = 'auto' } = process.env;
      const use = (setting) => () => void chooseIoEngine((process.env.FOREBAY_IO = setting));
      before(use(engine));
      suite(engine);
      after(use(usual));
    });
  }
}
