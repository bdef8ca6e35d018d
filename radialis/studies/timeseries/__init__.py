"""Switching policies over days or years of changing load and generation."""

from radialis.studies.timeseries.answer import TimeSeries
from radialis.studies.timeseries.study import timeseries

__all__ = ["TimeSeries", "timeseries"]
