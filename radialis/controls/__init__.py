"""What may be set besides the switches. Pass any of these in `controls=`; docs/controls.md has the rest."""

from radialis.controls.kinds import Capacitor, Curtailment, Injection, Reactor, SourceVoltage, TapChanger

__all__ = ["Capacitor", "Curtailment", "Injection", "Reactor", "SourceVoltage", "TapChanger"]
